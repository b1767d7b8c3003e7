"""Reported rates against those of samples that are really quantized."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose, assert_array_equal

import jcran

DISJOINT = np.arange(12)[:, None] % 2 == np.arange(4)[None] % 2


def measured(problem, found, quantizer, receiver="sic", **options):
    design = found.beamformers, found.quantizers
    options |= {"decoding_order": found.decoding_order}
    return jcran.measure(problem, *design, quantizer, receiver, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantizer", "transform", "receiver", "capacities", "changes"),
    [
        ("entropy_coded", "designed", "sic", [2, 7, 24], {"streams": 2}),
        ("lloyd_max", "designed", "mmse", [2, 6, 16], {"clusters": DISJOINT}),
        ("uniform", "designed", "sic", [2, 6, 16], {"clusters": DISJOINT}),
        ("uniform", "per_antenna", "mmse", [4, 8, 16], {}),
        ("bfp", "designed", "sic", [5.4, 9.4, 37.4], {}),
    ],
)
def test_rates_hold_on_samples_from_the_fewest_bits_up(
    quantizer, transform, receiver, capacities, changes
):
    values = oracle.estimated(0, (4, 12, 2, 2), 20, 0.01, weights=1, **changes)
    problem = jcran.Problem(**values | {"capacity": np.array(capacities)[:, None] * np.ones(4)})
    found = jcran.solve(
        problem, receiver=receiver, quantizer=quantizer, transform=transform, effort=0
    )
    drawn = measured(problem, found, quantizer, receiver, transform=transform, samples=60_000)
    assert_allclose(found.rates.sum(1), drawn.rates.sum(1), rtol=0.01)
    assert_allclose(found.rates, drawn.rates, atol=0.06)
    assert (drawn.entropies <= found.bits + 0.02).all()
    if quantizer == "entropy_coded":
        assert_allclose(drawn.entropies, found.bits, atol=0.02)


def at_full_power(problem, quantizer, transform="designed"):
    """The reported rates and the measured ones of single-antenna users, on full links."""
    options = {"quantizer": quantizer, "transform": transform}
    beamformers = np.sqrt(problem.power)[..., None, None]
    design = beamformers, jcran.fill_links(problem, beamformers, **options)
    reported = jcran.evaluate(problem, *design, **options)
    assert reported.feasible.all()
    return design, reported.rates, jcran.measure(problem, *design, **options, samples=400_000).rates


def test_antennas_that_hear_one_strong_user_make_the_same_errors():
    phases = np.outer([0, 1], np.arange(8) ** 2)
    problem = jcran.Problem(np.exp(1j * phases).reshape(2, 1, 1, 8, 1), 100, 1, 32)
    design, reported, drawn = at_full_power(problem, "lloyd_max", "per_antenna")
    assert_allclose(reported, drawn, rtol=0.02)
    assert (jcran.evaluate(problem, *design).rates > reported + 0.5).all()


@pytest.mark.slow
def test_block_floating_point_holds_where_many_antennas_hear_one_user():
    channel = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 8, 1, 4, 1)))
    problem = jcran.Problem(channel, 100, 1, np.array([11, 19, 27])[:, None, None] * np.ones(8))
    found = jcran.solve(problem, "separate", quantizer="bfp")
    drawn = measured(problem, found, "bfp")
    assert_allclose(found.rates.sum((1, 2)), drawn.rates.sum((1, 2)), rtol=0.015)


@pytest.mark.parametrize("quantizer", ["lloyd_max", slow("entropy_coded")])
def test_a_transform_holds_in_each_drop_where_three_bss_hear_one_user(quantizer):
    channel = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 3, 1, 1, 1)))
    problem = jcran.Problem(channel, 1000, 1, 2.7)
    assert_allclose(*at_full_power(problem, quantizer)[1:], rtol=5e-3)


def test_one_bit_without_noise_leaves_the_known_distortion():
    problem = jcran.Problem(np.ones((2, 1, 1, 1, 1), np.float32), 1e6, 1, 2)
    beams, rows = np.full((1, 1, 1), 1e3), np.full((1, 1, 1), 1e-3)
    first, again, other = (
        jcran.measure(problem, beams, rows, "uniform", seed=s) for s in (0, 0, 1)
    )
    assert_allclose(first.rates, np.full((2, 1), -np.log2(1 - 2 / np.pi)), atol=0.02)
    assert_allclose(first.entropies, 1, atol=1e-3)
    assert_array_equal(first.rates, again.rates)
    assert first[0].rates != first[1].rates and (first.rates != other.rates).all()
    assert repr(first[0]).startswith("Measurement(L=1, K=1, sum rate 1.4")


def test_a_silent_user_and_a_dead_link_measure_zero():
    problem = oracle.problem(0, capacity=[0, 0, 8], clusters=np.eye(3, dtype=bool)[[0, 1, 2, 2]])
    beams = np.full((4, 2, 1), 0.1) * np.array([1, 1, 1, 0])[:, None, None]
    rows = jcran.fill_links(problem, beams, quantizer="lloyd_max")
    drawn = jcran.measure(problem, beams, rows, "lloyd_max", samples=1000)
    assert (drawn.rates > 0).tolist() == [False, False, True, False]
    nothing = jcran.measure(dataclasses.replace(problem, clusters=None), beams, 0 * rows, "bfp")
    assert not nothing.rates.any() and not nothing.entropies.any()


def test_what_cannot_be_measured_is_refused():
    problem, one = jcran.Problem(np.ones((1, 1, 1, 1)), 1, 1, 2), np.ones((1, 1, 1))
    with pytest.raises(ValueError, match="ideal cannot be built"):
        jcran.measure(problem, one, one, "ideal")
    with pytest.raises(ValueError, match="finer than uniform"):
        jcran.measure(problem, one, 1e9 * one, "uniform")
    with pytest.raises(ValueError, match="samples must be"):
        jcran.measure(problem, one, one, "uniform", samples=3)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda rows: jcran.measure(problem, one, rows, "uniform"))(one)
