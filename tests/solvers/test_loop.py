from typing import NamedTuple

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran.methods.method import Given, Settings
from jcran.solvers import loop
from jcran.solvers.stopping import Stopping


class Counter(NamedTuple):
    count: jax.Array
    done: jax.Array


def count_up(limit, state):
    return Counter(state.count + 1, state.count + 1 >= limit)


@pytest.mark.parametrize("drops", [5, 64, 203])
def test_slow_drops_do_not_hold_the_batch(drops):
    limits = np.ceil(20 * np.exp(0.6 * np.random.default_rng(0).standard_normal(drops))).astype(
        np.int32
    )
    state, spent = loop.run_pool(
        count_up,
        jax.numpy.array(limits),
        Counter(jax.numpy.zeros(drops, int), jax.numpy.zeros(drops, bool)),
    )
    assert_array_equal(state.count, limits)
    assert 1 - limits.mean() / limits.max() > 0.25 >= 1 - limits.sum() / spent


def test_the_vectorised_solver_equals_the_sequential_one():
    problem = oracle.problem(0, capacity=np.linspace(1, 12, 60).reshape(20, 3))
    settings = Settings(Stopping(500, 1e-5))
    with jax.enable_x64():
        pooled = jax.jit(jax.vmap(lambda p: jcran.Scheme().solve_drop(p, Given(), settings)))(
            problem
        )
    sequential = jcran.solve(problem)
    assert len(set(sequential.iterations)) > 3
    assert_array_equal(pooled.iterations, sequential.iterations)
    assert_allclose(pooled.rates, sequential.rates, atol=1e-7)
