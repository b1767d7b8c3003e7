import dataclasses
import itertools

import kernels
import numpy as np
import oracle
import pytest
from kernels import embedded, slow
from numpy.testing import assert_allclose

import jcran

TIGHT = {"tolerance": 1e-11, "max_iterations": 3000}


@pytest.mark.parametrize(
    "kernel", [kernels.LINEAR_ASCENT, kernels.PLAIN, kernels.LBFGS, kernels.MIN], ids=str
)
def test_the_objective_never_falls(kernel):
    problem = kernel.problem(2, snr_db=30)
    solution = kernel.solve(problem, max_iterations=40, tolerance=0)
    assert solution.history.shape == (41,) and (np.diff(solution.history) >= 0).all()
    assert solution.history[-1] == pytest.approx(solution.objective)
    if kernel is kernels.PLAIN:
        assert (np.diff(solution.history) > 0).all()  # so no step was refused
    assert solution.history[-1] > 1.02 * solution.history[0]
    kernel.assert_feasible(problem, solution)


def test_acceleration_beats_five_times_as_many_plain_steps_at_high_snr():
    problem = kernels.SIC.drops(6, snr_db=40, capacity=16)
    fast = kernels.SIC.solve(problem, max_iterations=20)
    assert fast.objective.sum() > kernels.PLAIN.solve(problem, max_iterations=100).objective.sum()


def slope(function, point, step=1e-6):
    gradient = np.zeros_like(point)
    for index, unit in itertools.product(np.ndindex(point.shape), (1, 1j)):
        move = np.zeros_like(point)
        move[index] = unit * step
        gradient[index] += unit * (function(point + move) - function(point - move)) / (2 * step)
    return gradient


@pytest.mark.parametrize(
    "kernel", [kernels.SIC, kernels.LINEAR, kernels.WYNER_ZIV, kernels.WYNER_ZIV_LINEAR], ids=str
)
def test_kkt_conditions_of_the_original_problem(kernel):
    problem = oracle.problem(
        4, power=1, noise=1, channel=3e4 * oracle.arguments(4, snr_db=20)["channel"]
    )

    def residual(solution):
        def lagrangian(**design):
            rates, loads = oracle.score(
                problem, dataclasses.replace(solution, **design), *kernel.model
            )
            return problem.weights @ rates - solution.prices @ loads

        v = solution.beamformers
        in_v = slope(lambda x: lagrangian(beamformers=x), v)
        in_a = slope(lambda x: lagrangian(quantizers=x), solution.quantizers)
        mu = np.maximum((v.conj() * in_v).real.sum((1, 2), keepdims=True), 0)
        idle_power = mu * (1 - (abs(v) ** 2).sum((1, 2), keepdims=True))
        idle_links = solution.prices * (problem.capacity - solution.fronthaul)
        return max(abs(part).max() for part in (in_v - mu * v, in_a, idle_power, idle_links))

    final = kernel.solve(problem, **TIGHT)
    assert final.status == jcran.Status.CONVERGED and (final.prices >= 0).all()
    assert residual(final) < 1e-3
    assert residual(kernel.solve(problem, max_iterations=0)) > 0.1


def one_link():
    snr, capacity = np.meshgrid([1e-4, 1, 300, 1e9], [0.01, 1, 6, 200])
    problem = jcran.Problem(np.sqrt(snr)[..., None, None, None, None], 1, 1, capacity[..., None])
    return problem, (np.log1p(snr) - np.log1p(snr * 2**-capacity)) / np.log(2)


@pytest.mark.parametrize("method", ["sca", slow("separate"), slow("lbfgs")])
def test_one_link(method):
    problem, expected = one_link()
    assert_allclose(jcran.solve(problem, method).rates[..., 0], expected, rtol=1e-6)


@pytest.mark.parametrize("kernel", [kernels.LINEAR, kernels.WYNER_ZIV], ids=str)
def test_absent_users_and_antennas_take_nothing_from_one_link(kernel):
    problem, expected = one_link()
    assert_allclose(kernel.solve(embedded(problem), **TIGHT).objective, expected, rtol=1e-4)


@pytest.mark.parametrize("capacity", [0.01, 1, 5, 20])
def test_one_station_follows_reverse_water_filling(capacity):
    problem = oracle.problem(5, (1, 5, 4, 1), weights=None, capacity=capacity)
    signal = np.linalg.solve(
        np.linalg.cholesky(problem.noise[0]), problem.channel[0, :, :, 0].T * np.sqrt(problem.power)
    )
    snr = np.linalg.svd(signal, compute_uv=False) ** 2
    log_level = ((np.cumsum(np.log2(snr)) - capacity) / np.arange(1, 5)).max()
    bits = np.maximum(np.log2(snr) - log_level, 0)
    expected = np.log2((1 + snr) / (1 + snr * 2**-bits)).sum()
    assert jcran.solve(problem, effort=0, **TIGHT).rates.sum() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("capacity", [60, np.inf])
def test_unlimited_fronthaul_gives_the_mac_capacity(capacity):
    problem = oracle.problem(6, weights=None, capacity=capacity, streams=2)
    assert kernels.TWO_STREAMS.solve(problem, **TIGHT).rates.sum() == pytest.approx(
        oracle.water_filling_capacity(problem), rel=1e-6
    )


def test_identical_users_do_not_stay_on_the_saddle():
    channel = np.broadcast_to(30 * np.diag([1.0, 0.8]), (1, 2, 2, 2))
    solution = jcran.solve(embedded(jcran.Problem(channel, 1, 1, np.inf)))
    assert solution.rates.sum() >= 0.999 * np.log2((1 + 900) * (1 + 576))


def test_wyner_ziv_meets_the_constraint_of_every_subset():
    problem = oracle.problem(7, snr_db=25)
    for order in (None, [2, 0, 1]):
        solution = kernels.WYNER_ZIV.solve(problem, decompression_order=order)
        assert order is None or solution.decompression_order.tolist() == order
        design = solution.beamformers, solution.quantizers
        for subset in itertools.product([False, True], repeat=3):
            subset = np.array(subset)
            everyone, rest = (
                oracle.entropy(problem, design, s, range(4))
                for s in (range(3), np.flatnonzero(~subset))
            )
            assert everyone - rest <= problem.capacity[subset].sum() + 1e-8


def test_default_orders_follow_the_paper():
    for capacity in itertools.permutations([2, 5, 9]):
        problem = oracle.problem(8, capacity=capacity)
        heard = np.einsum(
            "k,lknm,lkpm->lnp", problem.power, problem.channel, problem.channel.conj()
        )
        spare = problem.capacity - np.linalg.slogdet(heard + problem.noise)[1] / np.log(2)
        solution = kernels.WYNER_ZIV.solve(problem)
        assert (np.diff(spare[solution.decompression_order]) < 0).all()
        assert (np.diff(problem.weights[solution.decoding_order]) > 0).all()


def test_the_pooled_form_overloads_a_link():
    problem = oracle.problem(9, capacity=[12, 2, 2], snr_db=25)
    pooled, achievable = kernels.POOLED.solve(problem), kernels.WYNER_ZIV.solve(problem)
    oracle.assert_feasible(problem, pooled, "wyner_ziv_pooled")
    assert (pooled.fronthaul - problem.capacity).max() > 0.5
    assert oracle.objective(problem, pooled) > oracle.objective(problem, achievable)
