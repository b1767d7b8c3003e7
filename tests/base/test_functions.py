"""Telling whether a user's function has changed."""

import dataclasses
import types
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jcran.base.functions import hash_of_code, hash_of_program, name_of

SOURCE = """
import numpy as np
GAIN, TABLE, calls, seen = 2, np.ones(3), 0, []
def helper(x):
    return x + 1
class Model:
    def __init__(self):
        self.scale, self.count = 5, 0
    def __call__(self, x):
        self.count += 1
        return self.scale * x
model = Model()
def method(x, power=3):
    global calls
    calls += 1
    seen.append(x)
    return sum(helper(model(x)) ** power * GAIN for _ in TABLE)
"""


def compiled(source):
    exec(source, names := {})
    return names["method"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("** power", "* power"),
        ("power=3", "power=4"),
        ("x + 1", "x + 2"),
        ("= 2,", "= 2.5,"),
        ("np.ones", "np.zeros"),
        ("= 5,", "= 6,"),
    ],
)
def test_a_change_to_what_it_computes_changes_its_hash(old, new):
    assert hash_of_code(compiled(SOURCE)) != hash_of_code(compiled(SOURCE.replace(old, new)))


def test_comments_other_code_and_its_own_working_state_do_not():
    used = compiled("# a remark\nDROPS = 100\n" + SOURCE)
    used(1.0)
    assert hash_of_code(used) == hash_of_code(compiled(SOURCE))


def test_a_helper_in_another_of_the_users_modules_counts():
    def method(source):
        helpers = types.ModuleType("helpers")
        exec(source, vars(helpers))
        helpers.__file__ = "helpers.py"
        return lambda x: helpers.helper(x)

    first, same, other = map(method, (SOURCE, SOURCE, SOURCE.replace("x + 1", "x + 2")))
    assert hash_of_code(first) == hash_of_code(same) != hash_of_code(other)


def test_arguments_count_even_in_lists():
    hashes = {hash_of_code(partial(compiled(SOURCE), power={"a": [n]})) for n in (1, 2, 2)}
    assert len(hashes) == 2


def test_a_program_is_hashed_with_the_arrays_of_its_nested_programs():
    def program(value):
        table = np.full(50, value)
        return jax.make_jaxpr(lambda x: jax.jit(lambda y: jnp.sum(y * table))(x))(1.0)

    assert hash_of_program(program(1.0)) == hash_of_program(program(1.0))
    assert hash_of_program(program(1.0)) != hash_of_program(program(2.0))


def test_names():
    @dataclasses.dataclass
    class Model:
        def __call__(self, problem): ...

    method = compiled(SOURCE)
    functions = (
        method,
        partial(method, power=0.5, x=np.ones(2)),
        Model(),
        lambda: 0,
        jax.jit(method),
    )
    assert list(map(name_of, functions)) == [
        "method",
        "method(power=0.5)",
        "Model",
        "lambda",
        "method",
    ]
