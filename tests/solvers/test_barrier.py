"""One step of `sca_plain` is one solve of the convex problem, so CVXPY can check it."""

import cvxpy as cp
import literal
import numpy as np
import oracle
import pytest
from kernels import slow

import jcran
from benchmarks import peer, peer_model
from benchmarks.bridge import to_peer


@pytest.mark.parametrize(
    ("compression", "receiver", "changes", "rho"),
    [
        slow("single_user", "mmse", {}, 0),
        ("single_user", "sic", {}, 0),
        ("single_user", "mmse", {"streams": 2}, 0),
        slow("single_user", "sic", {"streams": 2, "shape": (2, 3, 3, 3)}, 0),
        slow("single_user", "mmse", {"shape": (2, 9, 2, 2)}, 0),
        slow("single_user", "sic", {"shape": (2, 67, 2, 2)}, 0),
        slow("wyner_ziv", "mmse", {}, 0),
        slow("wyner_ziv", "sic", {"streams": 2}, 0),
        slow("wyner_ziv_pooled", "sic", {}, 0),
        slow("single_user", "mmse", {"clusters": oracle.OVERLAPPING}, 0),
        ("wyner_ziv", "sic", {}, 0.5),
    ],
)
def test_the_step_equals_cvxpy(compression, receiver, changes, rho):
    for seed, iteration in ((0, 0), (1, 0), (1, 4)):
        problem = oracle.problem(seed, **changes)
        before, after = (
            jcran.solve(problem, "sca_plain", compression, receiver, n, 0, rho=rho, history=True)
            for n in (iteration, iteration + 1)
        )
        weight = rho * problem.weights.max()
        instance, beamformers, noise = to_peer(problem, before, compression, receiver, weight)
        _, new_beamformers, new_noise = to_peer(problem, after, compression, receiver)
        ours = peer_model.rate_bound(instance, beamformers, noise)(new_beamformers, new_noise)
        ours -= weight * (abs(new_noise - noise) ** 2).sum()
        theirs = peer.convex_step(instance, beamformers, noise, tolerance=1e-10)
        assert ours == pytest.approx(theirs.value, rel=1e-6)
        assert theirs.value > peer.weighted_sum_rate(instance, beamformers, noise) * (1 + 1e-5)
        np.testing.assert_allclose(
            new_noise, theirs.quantization_noise, rtol=1e-2, atol=1e-3 * abs(noise).max()
        )
        oracle.assert_feasible(problem, after, compression, receiver)


@pytest.mark.filterwarnings("ignore::UserWarning")  # CVXPY's, on complex variables
@pytest.mark.parametrize(
    ("compression", "receiver", "changes"),
    [
        ("single_user", "mmse", {"clusters": oracle.OVERLAPPING}),
        slow("wyner_ziv", "sic", {"streams": 2}),
        slow("wyner_ziv_pooled", "mmse", {"shape": (2, 9, 2, 1)}),
    ],
)
def test_the_step_with_estimation_error_equals_cvxpy(compression, receiver, changes):
    for seed, iteration in ((0, 0), (1, 3)):
        problem = jcran.Problem(**oracle.estimated(seed, snr_db=10, share=1, **changes))
        before, after = (
            jcran.solve(problem, "sca_plain", compression, receiver, n, 0)
            for n in (iteration, iteration + 1)
        )
        whitener = np.linalg.inv(np.linalg.cholesky(problem.noise))[:, None]
        error = whitener @ problem.channel_error @ oracle.adjoint(whitener)
        error = (error * problem.power[:, None, None])[before.decompression_order]
        step, variables = literal.surrogate(
            to_peer(problem, before, compression, receiver), error[:, before.decoding_order]
        )
        best = step.solve(solver=cp.CLARABEL)
        assert best > before.objective * np.log(2) * (1 + 1e-4)
        _, beamformers, noise = to_peer(problem, after, compression, receiver)
        for variable, ours in zip(variables, [*beamformers, *noise], strict=True):
            variable.value = variable.project(ours)
        assert step.objective.value == pytest.approx(best, rel=1e-6)
        assert max(np.max(limit.violation()) for limit in step.constraints) < 1e-7
