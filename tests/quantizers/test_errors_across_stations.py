"""BSs that hear the same users make similar quantization errors."""

import jax
import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose
from oracle import adjoint

import jcran
from jcran.model.quantizers import QUANTIZERS

OPTIONS = {"quantizer": "lloyd_max", "transform": "per_antenna"}
ENTROPY_CODED = {"quantizer": "entropy_coded"}


def one_bit_rates(problem, beamformers):
    """By the arcsine law, for the linear MMSE filter."""
    _, users, antennas, _ = problem.channel.shape
    heard = np.einsum("lknm,km->lnk", problem.channel, beamformers[..., 0]).reshape(-1, users)
    covariance = heard @ adjoint(heard) + np.eye(len(heard))
    scale = covariance.diagonal().real ** -0.5
    heard, rho = scale[:, None] * heard, scale[:, None] * covariance * scale
    total = np.arcsin(rho.real.clip(-1, 1)) + 1j * np.arcsin(rho.imag)
    used = np.repeat(problem.clusters, antennas, 1)
    rates = []
    for signal, mask in zip(heard.T, used, strict=True):
        pairs, signal = np.ix_(mask, mask), signal[mask]
        rates.append(-np.log2(1 - (signal.conj() @ np.linalg.solve(total[pairs], signal)).real))
    return np.array(rates)


@pytest.mark.parametrize("dtype", [np.complex128, slow(np.complex64)])
def test_one_bit_rates_follow_the_arcsine_law(dtype):
    """The errors' correlation costs much with all BSs, and nothing with one."""
    beams = np.full((3, 1, 1), 10.0)
    for seed, clusters in enumerate([np.ones((3, 8), bool)] * 2 + [np.eye(3, 8, dtype=bool)]):
        channel = np.random.default_rng(seed).normal(size=(8, 3, 2, 2)).view(complex)
        problem = jcran.Problem(channel.astype(dtype), 100, 1, 4, clusters=clusters)
        rows = jcran.fill_links(problem, beams, **OPTIONS)
        scored = jcran.evaluate(problem, beams, rows, receiver="mmse", **OPTIONS)
        assert_allclose(scored.rates, one_bit_rates(problem, beams), rtol=3e-3)


def test_one_bit_rates_after_a_transform_follow_the_arcsine_law_in_each_drop():
    """With one antenna, the transform can only turn the phase."""
    channel = np.random.default_rng(0).normal(size=(6, 5, 2, 1, 2)).view(complex)
    problems, beams = jcran.Problem(channel, 100, 1, 2), np.full((2, 1, 1), 10.0)
    options = {"quantizer": "lloyd_max", "receiver": "mmse"}
    scored = jcran.evaluate(problems, beams, np.full((5, 1, 1), 1e-3), **options)
    everywhere = np.ones((2, 5), bool)
    expected = [
        one_bit_rates(jcran.Problem(each, 100, 1, 2, clusters=everywhere), beams)
        for each in channel
    ]
    assert_allclose(scored.rates, expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantizer", "transform", "rtol"),
    [
        ("lloyd_max", "per_antenna", 2e-3),
        ("entropy_coded", "per_antenna", 2e-2),
        ("lloyd_max", "designed", 2e-3),
    ],
)
def test_copies_of_one_bs_add_nothing_and_are_read_back_at_their_bits(quantizer, transform, rtol):
    options = {"quantizer": quantizer, "transform": transform}
    one, six = (jcran.Problem(np.ones((count, 1, 1, 1)), 1e8, 1, 4) for count in (1, 6))
    single, found = (jcran.solve(problem, "separate", **options) for problem in (one, six))
    assert_allclose(found.rates, single.rates, rtol=rtol)
    design = found.beamformers, found.quantizers
    scored = jcran.evaluate(six, *design, **options)
    assert_allclose(scored.rates, found.rates)
    assert_allclose(scored.bits, 2)


@pytest.mark.parametrize("quantizer", ["entropy_coded", slow("lloyd_max"), slow("uniform"), "bfp"])
def test_one_user_in_phase_at_all_stations_gets_the_rate_of_samples(quantizer):
    bits, power = np.array([[1, 2, 3], [4, 4, 4], [4, 5, 6]]), np.array([100, 1e5])[:, None, None]
    problem = jcran.Problem(np.ones((3, 1, 1, 1)), power, 1, 2 * bits + 0.7)
    beams, options = power[..., None, None] ** 0.5, OPTIONS | {"quantizer": quantizer}
    design = beams, jcran.fill_links(problem, beams, **options)
    drawn = jcran.measure(problem, *design, samples=200_000, **options)
    assert_allclose(jcran.evaluate(problem, *design, **options).rates, drawn.rates, rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "rtol"), [(np.complex128, 1e-7), (np.complex64, 1e-3)])
def test_errors_that_cancel_raise_the_rate(dtype, rtol):
    """Each step is half of the one before."""
    capacity, options = np.array([[2.7, 4.7, 6.7], [10.7, 12.7, 14.7]]), ENTROPY_CODED
    problem = jcran.Problem(np.ones((3, 1, 1, 1), dtype), 1e5, 1, capacity)
    found = jcran.solve(problem, "separate", **options)
    beams, rows = found.beamformers, found.quantizers
    drawn = jcran.measure(problem, beams, rows, samples=200_000, **options)
    assert_allclose(found.rates, drawn.rates, rtol=5e-3)
    assert_allclose(2 * drawn.entropies[..., 0], capacity, atol=0.02)
    assert (found.rates[:, 0] > rate_of_independent_errors(rows) + 0.05).all()
    scored = jcran.evaluate(problem, beams, rows, **options)
    assert scored.feasible.all()
    assert_allclose(scored.rates, found.rates, rtol)
    assert_allclose(scored.fronthaul, capacity, rtol)
    assert not jcran.evaluate(problem, beams, 1.2 * rows, **options).feasible.any()


def rate_of_independent_errors(rows):
    gains = np.abs(np.asarray(rows, complex)[..., 0, 0]) ** 2
    return np.log2(1 + 1e5 * (gains / (1 + gains)).sum(-1))


@pytest.mark.slow
def test_errors_that_cancel_count_under_a_budget_too():
    problem = jcran.Problem(np.ones((3, 1, 1, 1)), 1e5, 1, [2.7, 4.7, 6.7], total_capacity=14.1)
    found = jcran.solve(problem, effort=0, **ENTROPY_CODED)
    scored = jcran.evaluate(problem, found.beamformers, found.quantizers, **ENTROPY_CODED)
    assert scored.feasible
    assert_allclose(scored.fronthaul, [2.7, 4.7, 6.7], rtol=1e-5)
    assert_allclose(scored.rates, found.rates)
    drawn = jcran.measure(problem, found.beamformers, found.quantizers, **ENTROPY_CODED)
    assert_allclose(found.rates, drawn.rates, rtol=0.01)


@pytest.mark.slow
def test_a_design_that_shares_a_budget_is_read_back_at_its_bits():
    channel = np.exp(0.1j * np.arange(3)).reshape(3, 1, 1, 1)
    problem = jcran.Problem(channel, 1000, 1, [20, 20, 1], total_capacity=7)
    found = jcran.solve(problem, quantizer="entropy_coded", effort=0)
    scored = jcran.evaluate(problem, found.beamformers, found.quantizers, quantizer="entropy_coded")
    assert scored.feasible
    assert_allclose(scored.bits, found.bits, rtol=1e-5)
    assert_allclose(scored.rates, found.rates, rtol=1e-5)
    drawn = jcran.measure(problem, found.beamformers, found.quantizers, "entropy_coded")
    assert_allclose(found.rates, drawn.rates, rtol=0.01)


def test_a_design_below_the_capacity_is_scored_at_its_own_bits():
    problem, sqnr = (
        jcran.Problem(np.ones((2, 1, 1, 1)), 1e8, 1, 18),
        QUANTIZERS["uniform"].points()[1],
    )
    beams, rows = np.full((1, 1, 1), 1e4), np.full((2, 1, 1), (0.8 * sqnr[1] / 1e8) ** 0.5)

    def scored(beams):
        return jcran.evaluate(problem, beams, rows, **OPTIONS | {"quantizer": "uniform"})

    assert_allclose(scored(beams).bits, 2)
    assert_allclose(scored(beams).rates, np.log2(1 + sqnr[1]), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [OPTIONS, ENTROPY_CODED])
def test_the_rates_have_a_derivative_in_the_beamformers(options):
    problem = oracle.problem(0, capacity=[4, 8, 0])
    beams = np.random.default_rng(0).normal(size=(4, 2, 1)) / 4
    rows = jcran.fill_links(problem, beams, **options)

    def sum_rate(scale):
        return jcran.evaluate(problem, scale * beams, rows / 1.2, **options).rates.sum()

    with jax.enable_x64(True):
        assert_allclose(
            jax.grad(sum_rate)(1.0), (sum_rate(1 + 1e-5) - sum_rate(1 - 1e-5)) / 2e-5, 1e-5
        )
