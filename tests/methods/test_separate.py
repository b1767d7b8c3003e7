import kernels
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jcran
from benchmarks import peer
from benchmarks.bridge import to_peer


@pytest.mark.parametrize("seed", range(3))
def test_the_covariance_problem_equals_cvxpy_within_its_certified_gap(seed):
    problem = oracle.problem(seed, capacity=np.inf, streams=2)
    early, final = (
        kernels.SEPARATE.solve(problem, max_iterations=n, tolerance=1e-6) for n in (1, 500)
    )
    instance, *_ = to_peer(problem, final, "single_user", "sic")
    best = peer.mac_capacity(instance.channel, instance.weights) / np.log(2)
    assert final.status == jcran.Status.CONVERGED and final.gap <= 1e-6 * best
    assert oracle.objective(problem, final) == pytest.approx(best, rel=1e-6)
    assert 1e-3 < best - oracle.objective(problem, early) <= early.gap


@pytest.mark.parametrize("kernel", [kernels.SEPARATE, kernels.SEPARATE_LINEAR], ids=str)
def test_quantization_noise_is_a_multiple_of_the_noise_and_fills_each_link(kernel):
    problem = kernel.problem(0)
    solution = kernel.solve(problem)
    noise = oracle.noise_under(problem, solution.beamformers)
    ratio = solution.quantization_noise @ np.linalg.inv(noise)
    assert_allclose(ratio / ratio[:, :1, :1], np.broadcast_to(np.eye(2), ratio.shape), atol=1e-9)
    assert_allclose(oracle.score(problem, solution, *kernel.model)[1], problem.capacity)


def test_it_nears_the_joint_design_as_snr_and_capacity_grow():
    def shortfall(snr_db, capacity):
        problem = oracle.problem(1, snr_db=snr_db, capacity=capacity, streams=2, weights=None)
        return (
            1
            - kernels.SEPARATE.solve(problem).objective
            / kernels.TWO_STREAMS.solve(problem).objective
        )

    low, middle, high = shortfall(10, 2), shortfall(25, 12), shortfall(55, 45)
    assert low > middle > high and low > 0.05 and abs(high) < 2e-3
