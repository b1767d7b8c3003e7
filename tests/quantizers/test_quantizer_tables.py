"""The quantizers' tables, against quadrature, closed forms and drawn samples."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import slow
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, stats

from jcran.model.fronthaul import allocation
from jcran.model.quantizers import (
    QUANTIZERS,
    block_floating_point,
    correlation,
    entropy_coded,
    lloyd_max,
    uniform,
)
from jcran.model.quantizers.quantization import NATS_PER_REAL_BIT, Quantization

REAL = [name for name, row in QUANTIZERS.items() if row.scalar]


@pytest.fixture(autouse=True)
def in_double():
    with jax.enable_x64(True):
        yield


def integral(function, low, high):
    return (
        integrate.quad(lambda x: function(x) * np.exp(-x * x / 2), low, high)[0]
        / (2 * np.pi) ** 0.5
    )


def nearest_cells(levels):
    return zip(levels, itertools.pairwise([0, *(levels[1:] + levels[:-1]) / 2, 14]), strict=True)


def distortion(levels):
    return 2 * sum(
        integral(lambda x, y=y: (x - y) ** 2, *cell) for y, cell in nearest_cells(levels)
    )


@pytest.mark.parametrize("bits", [1, 2, 3, 5, 8])
def test_lloyd_max_levels_are_the_centroids_of_their_cells(bits):
    levels = lloyd_max.levels(bits)
    centroids = [
        integral(lambda x: x, *c) / integral(lambda x: 1, *c) for _, c in nearest_cells(levels)
    ]
    assert len(levels) == 2 ** (bits - 1)
    assert_allclose(levels, centroids, rtol=1e-8)
    assert_allclose(1 / (1 + lloyd_max.QUANTIZER.points().sqnr[bits - 1]), distortion(levels), 1e-7)


def test_lloyd_max_meets_the_closed_forms_at_both_ends():
    first, *_, last = 1 / (1 + lloyd_max.QUANTIZER.points().sqnr)
    assert_allclose(first, 1 - 2 / np.pi, rtol=1e-12)
    assert_allclose(last, 3**0.5 * np.pi / 2 / 4**16, rtol=1e-4)


@pytest.mark.parametrize("bits", [1, 2, 4, 6])
def test_the_uniform_step_is_the_best(bits):
    places = np.arange(2 ** (bits - 1)) + 0.5
    best = optimize.minimize_scalar(lambda s: distortion(s * places), bounds=(0, 4 / len(places)))
    assert_allclose(uniform.levels(bits), best.x * places, rtol=1e-4)
    assert_allclose(1 / (1 + uniform.QUANTIZER.points().sqnr[bits - 1]), best.fun, rtol=1e-7)


@pytest.mark.parametrize("step", [7.3, 4.03, 2.41, 1.37, 0.6, 0.11])
def test_entropy_coding_costs_the_entropy_of_its_cells(step):
    cells = list(itertools.pairwise(np.arange(-0.5, 14 / step) * step))[1:]
    chances = np.array([integral(lambda x: 1, *cell) for cell in cells])
    gain = 2 * sum(
        integral(lambda x: x, *cell) ** 2 / p for cell, p in zip(cells, chances, strict=True)
    )
    bits = stats.entropy([1 - 2 * chances.sum(), *chances, *chances], base=2)
    costs = Quantization(entropy_coded.QUANTIZER).bits(jnp.array(gain / (1 - gain)))
    assert_allclose(costs, bits, rtol=3e-6)
    assert_allclose(entropy_coded.step_for(bits), step, rtol=1e-5)


def test_entropy_coding_ends_a_quarter_bit_above_the_ideal():
    sqnr = jnp.array([1e5, 1e9, 1e20])
    excess = Quantization(entropy_coded.QUANTIZER).bits(sqnr) - np.log2(1 + sqnr) / 2
    assert_allclose(excess, np.log2(np.pi * np.e / 6) / 2, rtol=1e-5)


@pytest.mark.parametrize("width", [1, 2, 8, 9, 12, 16])
def test_block_floating_point_takes_the_least_exponent_that_fits(width):
    rng = np.random.default_rng(width)
    blocks = rng.integers(-(2**15), 2**15, (64, 24)) >> rng.integers(0, 16, (64, 1))
    edges = [sign * 2**n + shift for n in range(15) for sign in (-1, 1) for shift in (-1, 0)]
    blocks = np.vstack(
        [blocks, np.array([*edges, -(2**15), 2**15 - 1])[:, None] * (np.arange(24) == 5)]
    )
    exponents, mantissas = block_floating_point.compress(blocks.astype(np.int16), width)
    for block, exponent, mantissa in zip(blocks.tolist(), exponents, mantissas, strict=True):
        fitting = range(-(2 ** (width - 1)), 2 ** (width - 1))
        least = next(e for e in range(17) if all(x // 2**e in fitting for x in block))
        assert (exponent, mantissa.tolist()) == (least, [x // 2**least for x in block])
    assert 24 * block_floating_point.bits_at(width) == pytest.approx(8 * (3 * width + 1))


def errors(row, samples, bits):
    decoded = row.quantize(samples, bits).samples
    return decoded * (samples @ samples) / (decoded @ samples) - samples


def cosines(errors):
    """Their correlation about zero, so that a bias counts as error."""
    unit = np.array(errors) / np.linalg.norm(errors, axis=1, keepdims=True)
    return unit @ unit.T


@pytest.mark.parametrize("width", [4, 9, 12])
def test_block_floating_point_is_decoded_by_shifting_back(width):
    integers = np.rint(3276.8 * np.random.default_rng(0).standard_normal((20_000, 24))).astype(int)
    exponents = block_floating_point.compress(integers, width)[0][:, None]
    expected, row = integers // 2**exponents * 2**exponents, QUANTIZERS["bfp"]
    assert_allclose(
        3276.8 * row.quantize(integers.ravel() / 3276.8, width).samples, expected.ravel()
    )
    sqnr = (integers**2).sum() / ((expected - integers) ** 2).sum()
    assert_allclose(row.points().sqnr[width - 1], sqnr, rtol=0.03)


@pytest.mark.parametrize("name", REAL)
def test_quantized_samples_have_the_distortion_of_the_table(name):
    row, samples = QUANTIZERS[name], np.random.default_rng(0).standard_normal(480_000)
    bits, sqnr, _ = row.points()
    for point in np.searchsorted(bits, [0.9, 1.9, 2.9, 3.9] + [8.9, 15.9] * (name == "bfp")):
        assert_allclose(1 / np.mean(errors(row, samples, bits[point]) ** 2), sqnr[point], rtol=0.02)


error_root = jax.jit(correlation.error_root, static_argnums=0)
between = jax.jit(correlation.between, static_argnums=(0, 4))


@functools.cache
def two_normals(samples):
    return np.random.default_rng(1).standard_normal((2, samples))


def error_correlation(row, sqnr, rho):
    """Of two antennas of one BS."""
    covariance = sqnr * jnp.array([[[1, np.conj(rho)], [rho, 1]]], complex)
    root = error_root(row, covariance, jnp.full((1, 2), sqnr))
    return complex(root[0, 1, 0])


@pytest.mark.parametrize("rho", [0.3, -0.8j, 0.6 + 0.75j, 0.99, 0.9999])
def test_one_bit_errors_follow_the_arcsine_law(rho):
    parts = np.array([np.real(rho), np.imag(rho)])
    expected = (np.arcsin(parts) - parts) / (np.pi / 2 - 1) @ [1, 1j]
    found = error_correlation(uniform.QUANTIZER, 2 / (np.pi - 2), rho)
    assert abs(found - expected) < 0.012


@pytest.mark.parametrize("name", REAL)
@pytest.mark.parametrize(("bits", "rho"), [(0.5, 0.8), (2, 0.95), (3, 0.99), (5, 0.9998)])
def test_errors_correlate_as_on_samples(name, bits, rho):
    row, (first, other) = QUANTIZERS[name], two_normals(480_000)
    bits, sqnr = (each[np.searchsorted(row.points().bits, bits)] for each in row.points()[:2])
    pair = [errors(row, x, bits) for x in (first, rho * first + (1 - rho**2) ** 0.5 * other)]
    assert abs(error_correlation(row, sqnr, rho) - cosines(pair)[0, 1]) < 0.04


@pytest.mark.parametrize(
    ("name", "bits", "rho"),
    [
        ("entropy_coded", (0.1, 1), 0.9),
        ("entropy_coded", (0.3, 1.5), 0.9),
        ("entropy_coded", (0.1, 1), 1),
        ("entropy_coded", (4, 4 + np.log2(3)), 0.9999),
        ("entropy_coded", (0.1, 0.13), 0.9999),
        ("entropy_coded", (0.25, 0.4), -1),
        ("entropy_coded", (1.35, 2.35), 0.999),
        ("entropy_coded", (2, 2.5), 0.999),
        ("entropy_coded", (4, 4), 0.9999),
        ("entropy_coded", (4, 5), -1),
        ("lloyd_max", (2, 3), 0.99),
        ("lloyd_max", (2, 3), -0.999),
        ("uniform", (1, 2), 0.99),
        ("uniform", (5, 5), 0.999),
        ("bfp", (1, 2), 0.975),
        ("bfp", (2, 3), 0.99),
        ("bfp", (4, 5), 0.9999),
    ],
)
def test_the_errors_of_unequal_bits_correlate_as_on_samples(name, bits, rho):
    """A tenth of a bit leaves few samples outside of the middle cell, so it needs many."""
    row, (first, other) = QUANTIZERS[name], two_normals(2_400_000)
    bits, sqnr = (each[np.searchsorted(row.points().bits, bits)] for each in row.points()[:2])
    pair = (
        errors(row, first, bits[0]),
        errors(row, rho * first + (1 - rho**2) ** 0.5 * other, bits[1]),
    )
    covariance = jnp.full((1, 1), rho * sqnr.prod() ** 0.5, complex)
    found = between(row, covariance, jnp.array(sqnr[:1]), jnp.array(sqnr[1:]))
    assert abs(found.real.item() - cosines(pair)[0, 1]) < 0.02


@pytest.mark.parametrize("rho", [0, 0.3, -0.8, 0.99, 0.9999])
def test_one_bit_errors_at_two_stations_follow_the_arcsine_law_closely(rho):
    sqnr = jnp.array([2 / (np.pi - 2)])
    found = between(lloyd_max.QUANTIZER, 1j * rho * sqnr[None], sqnr, sqnr)
    assert_allclose(found.item(), 1j * (np.arcsin(rho) - rho) / (np.pi / 2 - 1), atol=3e-4)


@pytest.mark.parametrize(("ratio", "expected"), [(1, 1), (2, -1 / 4), (3, 1 / 3), (2**0.5, 0)])
def test_fine_even_steps_correlate_as_two_sawtooth_waves(ratio, expected):
    sqnr = jnp.array([[1e5], [1e5 * ratio**2]])
    covariance = jnp.full((1, 1), 1e5 * ratio, complex)
    found = between(QUANTIZERS["entropy_coded"], covariance, *sqnr)
    assert_allclose(found.item(), expected, atol=3e-3)


def of_identical_inputs(row, sqnr, equal_bits=False):
    covariance, sqnr = jnp.array(np.outer(sqnr, sqnr) ** 0.5, complex), jnp.array(sqnr)
    return np.array(between(row, covariance, sqnr, sqnr, equal_bits).real)


@pytest.mark.parametrize("equal_bits", [False, True])
@pytest.mark.parametrize("name", [slow("entropy_coded"), "lloyd_max", "uniform", "bfp"])
def test_equal_quantizers_make_the_same_error_on_identical_inputs(name, equal_bits):
    """So the series holds all of the error's power, at every number of bits."""
    row = QUANTIZERS[name]
    found = of_identical_inputs(row, row.points().sqnr, equal_bits)
    assert_allclose(found.diagonal(), 1, atol=1e-3)


@pytest.mark.parametrize("name", [name for name in REAL if QUANTIZERS[name].integer_bits])
def test_all_pairs_of_integer_bits_correlate_as_on_identical_samples(name):
    row, samples = QUANTIZERS[name], np.random.default_rng(1).standard_normal(960_000)
    # With more bits, overload is too rare for these samples to measure.
    bits, sqnr = (each[: 16 if name == "bfp" else 6] for each in row.points()[:2])
    expected = cosines([errors(row, samples, each) for each in bits])
    for series_alone in False, True:
        assert_allclose(of_identical_inputs(row, sqnr, series_alone), expected, atol=0.01)


@pytest.mark.parametrize("name", [name for name in REAL if name != "bfp"])
def test_the_errors_of_fine_quantizers_are_nearly_uncorrelated(name):
    row = QUANTIZERS[name]
    bits, sqnr, _ = row.points()
    # A quantizer of integer bits also errs by overload, which is smooth in its input.
    most = 0.1 if row.integer_bits else 2e-3
    assert max(abs(error_correlation(row, each, 0.9)) for each in sqnr[bits >= 6]) < most


@pytest.mark.parametrize("rho", [0, 0.9, 0.9j, 0.7 + 0.7j])
def test_fine_block_floating_point_errors_share_their_bias(rho):
    row, rng = QUANTIZERS["bfp"], np.random.default_rng(2)
    first, other = rng.standard_normal((2, 480_000)).view(complex)
    inputs = first, rho * first + (1 - abs(rho) ** 2) ** 0.5 * other
    pair = [errors(row, each.view(float), 8).view(complex) for each in inputs]
    expected = np.vdot(*pair) / np.linalg.norm(pair, axis=1).prod()
    assert abs(error_correlation(row, row.points().sqnr[7], rho) - expected) < 0.01


def test_integer_bits_are_shared_as_well_as_by_trying_all_ways():
    quantization, rng = Quantization(lloyd_max.QUANTIZER), np.random.default_rng(0)
    worth, totals = 10 ** rng.uniform(-2, 3, (20, 3)), rng.integers(0, 12, 20)
    sqnr = allocation.in_integer_bits(quantization, jnp.array(worth), totals * NATS_PER_REAL_BIT)
    table = np.append(1, 1 / (1 + lloyd_max.QUANTIZER.points().sqnr))
    ways = np.array(list(itertools.product(range(12), repeat=3)))
    best = [
        min(ways[ways.sum(1) <= n], key=lambda way, w=w: w @ table[way])
        for w, n in zip(worth, totals, strict=True)
    ]
    assert_array_equal(quantization.bits(sqnr), best)
