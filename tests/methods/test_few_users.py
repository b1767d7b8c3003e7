"""With far more antennas than streams, the receivers work in the streams' space."""

import dataclasses

import jax
import kernels
import numpy as np
import oracle
import pytest
from helpers import shapes_in
from kernels import Kernel, slow
from numpy.testing import assert_allclose

import jcran

SHAPE = (7, 3, 3, 2)
OVERLAPPING = np.array([[1, 1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 0, 1, 1], [0, 0, 0, 0, 0, 0, 1]], bool)
DISJOINT = np.array([[1, 1, 1, 1, 1, 0, 0], [0, 0, 0, 0, 0, 1, 1]], bool)[[0, 1, 0]]
CASES = pytest.mark.parametrize(
    ("receiver", "clusters"),
    [("mmse", None), ("mmse", OVERLAPPING), ("sic", DISJOINT)],
    ids=["whole", "overlapping", "disjoint"],
)


@CASES
@pytest.mark.parametrize(("dtype", "snr_db", "atol"), [("c16", 80, 1e-5), ("c8", 60, 2e-3)])
def test_the_rates_are_the_textbooks(receiver, clusters, dtype, snr_db, atol):
    values = oracle.arguments(0, SHAPE, snr_db) | {"streams": 2, "clusters": clusters}
    problem = jcran.Problem(**values | {"channel": values["channel"].astype(dtype)})
    rng = np.random.default_rng(0)
    design = 0.1 * oracle.gaussian(rng, 3, 2, 2), 1e6 * oracle.gaussian(rng, 7, 3, 3)
    scored = jcran.evaluate(problem, *design, receiver=receiver)
    found = type("Found", (), vars(scored) | {"beamformers": design[0], "quantizers": design[1]})
    assert scored.rates.max() > 20
    assert_allclose(scored.rates, oracle.score(problem, found, receiver=receiver)[0], atol=atol)


@pytest.mark.parametrize("clustered", [slow(False), True])
def test_no_array_has_the_square_of_the_antennas(clustered):
    clusters = np.arange(60)[None] % 5 != np.arange(4)[:, None] if clustered else None
    problem = jcran.Problem(**oracle.estimated(0, (60, 4, 4, 1), clusters=clusters))
    with jax.enable_x64():
        program = jax.make_jaxpr(lambda problem: jcran.solve(problem, receiver="mmse"))(problem)
    assert [
        shape for shape in shapes_in(program.jaxpr) if sum(n >= 48 * 4 for n in shape) > 1
    ] == []


@pytest.mark.slow
def test_a_search_among_overlapping_clusters_is_feasible():
    problem = jcran.Problem(**oracle.estimated(0, (7, 3, 3, 1), clusters=OVERLAPPING))
    solution = jcran.solve(problem, receiver="mmse")
    oracle.assert_feasible(problem, solution, receiver="mmse")
    assert solution.status == jcran.Status.CONVERGED


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.FEW_USERS,
        slow(Kernel({"effort": 0}, SHAPE, {"clusters": DISJOINT, "streams": 2})),
        slow(Kernel({"effort": 0, "receiver": "mmse"}, SHAPE, {"clusters": OVERLAPPING})),
    ],
    ids=str,
)
def test_the_optimum_is_that_of_the_antennas_space(kernel):
    """Silent users change nothing, but enough of them make the receiver work on the antennas."""
    problem, users = kernel.problem(0), np.r_[:3, [0] * 18]
    arrays = {"channel": problem.channel[:, users], "weights": problem.weights[users]}
    arrays["power"] = problem.power[users] * (np.arange(21) < 3)
    arrays["clusters"] = None if problem.clusters is None else problem.clusters[users]
    found = kernel.solve(problem, tolerance=1e-7)
    kernel.assert_feasible(problem, found)
    padded = kernel.solve(dataclasses.replace(problem, **arrays), tolerance=1e-7)
    assert found.objective == pytest.approx(padded.objective, rel=1e-3)
