"""The hash of a traced program, and the names of users' functions."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jcran.base.functions import hash_of_program, name_of


def test_a_program_is_hashed_with_the_arrays_of_its_nested_programs():
    def program(value):
        table = np.full(50, value)
        return jax.make_jaxpr(lambda x: jax.jit(lambda y: jnp.sum(y * table))(x))(1.0)

    assert hash_of_program(program(1.0)) == hash_of_program(program(1.0))
    assert hash_of_program(program(1.0)) != hash_of_program(program(2.0))


def test_a_program_is_hashed_with_its_random_keys():
    def program(seed):
        key = jax.random.key(seed)
        return jax.make_jaxpr(lambda x: x * jax.random.normal(key))(1.0)

    assert hash_of_program(program(0)) == hash_of_program(program(0)) != hash_of_program(program(1))


def test_names():
    @dataclasses.dataclass
    class Model:
        def __call__(self, problem): ...

    def method(problem, power, x): ...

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
