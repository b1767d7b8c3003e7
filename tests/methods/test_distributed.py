"""Local combining with LSFD, and the other schemes of fixed powers, against plain NumPy."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from oracle import gaussian

import jcran
from jcran.api import batch
from jcran.api.batch import Drops
from jcran.api.distributed import decode_drop, moments_drop
from jcran.model.lsfd import COMBINERS, WEIGHTINGS, Decoding
from jcran.optimisation.ascent import Stopping
from jcran.optimisation.utilities import UTILITIES

L, K, N, DRAWS = 4, 3, 2, 64
CLUSTERS = np.array([[1, 1, 0, 0], [0, 1, 1, 0], [0, 0, 1, 1]], bool)
POWER = np.array([1.0, 2.0, 0.5])


def placement(seed, capacity=np.inf):
    rng = np.random.default_rng(seed)
    gains = 10 ** rng.uniform(-0.5, 1.5, (L, K, 1, 1))
    estimates, errors = (np.sqrt(s * gains) * gaussian(rng, DRAWS, L, K, N, 1) for s in (0.9, 0.1))
    error = 0.1 * gains * np.eye(N)
    problem = jcran.Problem(estimates, POWER, 1.0, capacity, clusters=CLUSTERS, channel_error=error)
    return problem, estimates + errors


def combiners(problem, combiner):
    """v_lk in each draw, as [draws, L, N, K]."""
    estimates = problem.channel[..., 0].swapaxes(-1, -2) * np.sqrt(POWER)
    if combiner == "mr":
        return estimates
    heeded = CLUSTERS.T | (combiner == "l_mmse")
    error = np.einsum("lk,lkab->lab", heeded * POWER, problem.channel_error[0])
    own = estimates * heeded[:, None]
    return np.linalg.solve(np.eye(N) + error + own @ own.conj().swapaxes(-1, -2), estimates)


def textbook_rates(problem, channel, combiner, lsfd, bits=None):
    filters = combiners(problem, combiner)
    gains = np.einsum("dlnk,dlin->dlki", filters.conj(), channel[..., 0]) * np.sqrt(POWER)
    mean, variance, noise = gains.mean(0), gains.var(0), (abs(filters) ** 2).sum(2).mean(0)
    if bits is not None:
        noise = noise + (noise + (abs(gains) ** 2).mean(0).sum(2)) / np.expm1(np.log(2) * bits.T)
    rates = []
    for k, own in enumerate(CLUSTERS):

        def covariance(users, k=k, own=own):
            m = mean[own, k][:, users]
            return m @ m.conj().T + np.diag(variance[own, k][:, users].sum(1) + noise[own, k])

        everyone, wanted = np.ones(K, bool), mean[own, k, k]
        heeded = (CLUSTERS & own).any(1) if lsfd == "nearly_optimal" else everyone
        weights = np.ones(2) if lsfd == "none" else np.linalg.solve(covariance(heeded), wanted)
        total = (weights.conj() @ covariance(everyone) @ weights).real
        rates.append(-np.log2(1 - abs(weights.conj() @ wanted) ** 2 / total))
    return np.array(rates)


def shared_bits(problem, channel, utility="sum"):
    decoding = Decoding(COMBINERS["l_mmse"], WEIGHTINGS["optimal"], UTILITIES[utility])
    draws = Drops(problem[0], {"estimates": problem.channel, "true_channels": channel})
    means = jax.tree.map(lambda total: total / DRAWS, batch.run(moments_drop, draws, decoding))
    shared = decoding, Stopping(500, 1e-6)
    return batch.run(decode_drop, Drops(problem[0], means._asdict()), shared)


@pytest.mark.parametrize(
    ("combiner", "lsfd"), [("l_mmse", "optimal"), ("lp_mmse", "nearly_optimal"), ("mr", "none")]
)
def test_unlimited_links_give_the_textbook_rates_and_wide_ones_come_near(combiner, lsfd):
    problem, channel = placement(0)
    expected = textbook_rates(problem, channel, combiner, lsfd)
    assert_allclose(jcran.lsfd_rates(problem, channel, combiner, lsfd), expected, rtol=1e-10)
    wide = dataclasses.replace(problem, capacity=30.0)
    assert_allclose(jcran.lsfd_rates(wide, channel, combiner, lsfd), expected, rtol=2e-3)
    dead = dataclasses.replace(problem, capacity=0.0)
    assert not jcran.lsfd_rates(dead, channel, combiner, lsfd).any()


def test_limited_links_give_the_rates_of_quantized_symbols_and_none_is_over():
    capacity = np.array([2.0, 3.0, 5.0, 1.5])
    problem, channel = placement(1, capacity)
    found, rng, symbols = shared_bits(problem, channel), np.random.default_rng(2), 2000
    assert_allclose(jcran.lsfd_rates(problem, channel), found["rates"], rtol=1e-4)
    sent = gaussian(rng, DRAWS, K, symbols)
    heard = np.einsum("dlkn,dks->dlns", channel[..., 0] * np.sqrt(POWER)[:, None], sent)
    heard += gaussian(rng, *heard.shape)
    outputs = np.einsum("dlnk,dlns->klds", combiners(problem, "l_mmse").conj(), heard)
    outputs, sent = outputs.reshape(K, L, -1), sent.swapaxes(0, 1).reshape(K, -1)
    loads = np.zeros(L)
    for k, own in enumerate(CLUSTERS):
        deviation = outputs[k, own].std(1) / np.sqrt(np.expm1(np.log(2) * found["bits"][k, own]))
        quantized = outputs[k, own] + deviation[:, None] * gaussian(rng, 2, sent.shape[1])
        loads[own] += np.log2(quantized.var(1) / deviation**2)
        residual = np.linalg.lstsq(quantized.T, sent[k])[1][0] / (abs(sent[k]) ** 2).sum()
        assert -np.log2(residual) == pytest.approx(found["rates"][k], abs=0.02)
    assert_allclose(loads, capacity, atol=0.02)
    assert (found["bits"].sum(0) <= capacity * (1 + 1e-12)).all()


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["sum", "min"])
def test_the_bits_are_shared_as_well_as_a_direct_search_does(utility):
    for seed in range(3):
        problem, channel = placement(seed, 3.0)

        def loss(shares, problem=problem, channel=channel):
            bits = np.full((K, L), 3.0)
            bits[[0, 1, 1, 2], [1, 1, 2, 2]] *= [shares[0], 1 - shares[0], shares[1], 1 - shares[1]]
            return -getattr(np, utility)(
                textbook_rates(problem, channel, "l_mmse", "optimal", bits)
            )

        bounds = [(1e-6, 1 - 1e-6)] * 2
        best = scipy.optimize.differential_evolution(loss, bounds, seed=0, tol=1e-5, popsize=8)
        value = getattr(np, utility)(shared_bits(problem, channel, utility)["rates"])
        assert value == pytest.approx(-best.fun, rel=2e-3) and -loss([0.5, 0.5]) < value


def test_what_is_not_one_placement_with_enough_draws_is_refused():
    problem, channel = placement(0)
    moving = dataclasses.replace(problem, power=np.linspace(1, 2, DRAWS)[:, None] * POWER)
    two_antennas = dataclasses.replace(problem, channel=problem.channel.repeat(2, -1))
    for arguments, text in (
        ((problem[:8], channel[:8]), "needs 32 draws"),
        ((problem[0], channel[0]), "needs 32 draws"),
        ((moving, channel), "power changes along"),
        ((two_antennas, channel), "one antenna"),
        ((problem, channel[1:]), "true_channel must"),
        ((problem, channel, "zf"), "combiner must be one of"),
    ):
        with pytest.raises(ValueError, match=text):
            jcran.lsfd_rates(*arguments)
    with pytest.raises(ValueError, match="call lsfd_rates"):
        jcran.solve(problem, "l_mmse")


@pytest.mark.parametrize("method", ["p_mmse", "small_cells"])
@pytest.mark.slow
def test_the_books_references_have_their_textbook_rates(method):
    problem = placement(3)[0][:4]
    found = jcran.solve(problem, method, receiver="mmse")
    for drop, rates in zip(problem, found.rates, strict=True):
        heard = drop.channel[..., 0] * np.sqrt(POWER)[:, None]
        errors = np.einsum("lknn,k->lkn", drop.channel_error, POWER)
        for k, own in enumerate(CLUSTERS):
            heeded = (CLUSTERS & own).any(1)
            if method == "small_cells":
                strongest = np.argmax(own * (abs(heard[:, k]) ** 2).sum(1))
                own, heeded = np.arange(L) == strongest, np.ones(K, bool)
            columns, error = (x[own].swapaxes(0, 1).reshape(K, -1).T for x in (heard, errors))
            known = columns[:, heeded] @ columns[:, heeded].conj().T
            v = np.linalg.solve(known + np.diag(1 + error[:, heeded].sum(1)), columns[:, k])
            powers = abs(v.conj() @ columns) ** 2
            total = powers.sum() + abs(v) ** 2 @ (1 + error.sum(1))
            assert rates[k] == pytest.approx(-np.log2(1 - powers[k] / total), abs=1e-6)
