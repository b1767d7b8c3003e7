"""What a notebook does with a batch: index it, loop over it and print it."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from helpers import NETWORK
from numpy.testing import assert_allclose, assert_array_equal

import jcran

CAPACITY = np.arange(1.0, 7).reshape(2, 3, 1) * np.ones(3)


@pytest.mark.parametrize(
    "index",
    [1, (1, 2), (..., 0), (slice(None), [2, 0]), CAPACITY[..., 0] > 4, (None, 0), ([0, 1], [2, 0])],
    ids=str,
)
def test_indexing_picks_the_same_drops_from_every_record(index):
    problem = oracle.problem(0, capacity=CAPACITY)
    solution = jcran.solve(problem, max_iterations=3)
    scored = jcran.evaluate(problem, solution.beamformers, solution.quantizers)
    expected = CAPACITY[..., 0][index]
    for loads in (problem[index].capacity, solution[index].fronthaul, scored[index].fronthaul):
        assert_allclose(loads[..., 2], expected)
    assert problem[index].batch_shape == solution[index].batch_shape == expected.shape
    assert_array_equal(jcran.solve(problem[index], max_iterations=3).rates, solution[index].rates)


def test_a_batch_has_a_length_and_a_single_drop_has_none():
    problem = oracle.problem(0, capacity=CAPACITY)
    assert [[drop.capacity[0] for drop in row] for row in problem] == CAPACITY[..., 0].tolist()
    assert len(problem) == 2 and problem[0, 0]
    assert jax.jit(lambda i: problem[i, 1].capacity[0])(1) == 5
    for mistake in (lambda: problem[0, 0, 0], lambda: problem[2], lambda: problem[0, 0][0]):
        with pytest.raises(IndexError):
            mistake()
    with pytest.raises(TypeError, match="single drop"):
        len(problem[0, 0])
    with pytest.raises(ValueError, match="the batch is empty"):
        jcran.solve(problem[:0])


def test_reprs_are_one_line_and_hide_no_failure():
    problem = oracle.problem(0, capacity=CAPACITY)
    assert repr(problem) == "Problem(2 x 3 drops, L=3, K=4, N=2, M=2, d=1, complex128)"
    solution = jcran.solve(problem[0], max_iterations=1)
    mean = f"{oracle.objective(problem[0], solution).mean():.5g}"
    assert (
        repr(solution) == f"Solution(3 drops, L=3, K=4, mean objective {mean}, 3 out of iterations)"
    )
    failed = dataclasses.replace(
        solution, status=np.array([0, 0, 2]), objective=np.array([1, 1, np.nan])
    )
    assert repr(failed) == "Solution(3 drops, L=3, K=4, 2 converged, 1 failed)"
    scored = jcran.evaluate(problem[0, 0], solution.beamformers, solution.quantizers)
    assert repr(scored) == "Evaluation(3 drops, L=3, K=4, 1 feasible)"
    assert repr(jax.tree.map(lambda _: 0, problem)).startswith("Problem(channel=0")


def test_draw_problem_takes_streams_and_keeps_the_order_of_several_capacities():
    several = jcran.draw_problem(NETWORK, [120, 40, 120], drops=2, streams=2)
    assert several.batch_shape == (3, 2) and several.streams == 2
    assert_array_equal(several.capacity[:, 1, 0], [12, 4, 12])
    assert_array_equal(several.channel[1], jcran.draw_problem(NETWORK, 40, drops=2).channel)
    with pytest.raises(ValueError, match="streams is 3"):
        jcran.draw_problem(NETWORK, 40, drops=2, streams=3)
