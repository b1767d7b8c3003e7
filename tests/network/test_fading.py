"""Fading models against their definitions, and estimates against their stated errors."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran.network import clustering, local_scattering, pilots
from jcran.network.drop import Prior, Sample
from jcran.network.sources import open_source
from jcran.network.sources.generated import generate_with_prior

DRAWS = 6000
GRID = jcran.CellFree(
    stations=4,
    users=5,
    bs_antennas=3,
    user_antennas=2,
    placement="grid",
    side_m=400,
    shadowing_db=0,
    pilot_length=4,
)
GRID_M = np.array([-100 - 100j, 100 - 100j, -100 + 100j, 100 + 100j])


def scattering(antennas, spacing, azimuth, elevation, spreads_deg):
    """The defining integral, by Gauss-Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(150)
    first, second = np.deg2rad(spreads_deg)
    sines = np.sin(azimuth + first * nodes)[:, None] * np.cos(elevation + second * nodes)
    waves = np.exp(-2j * np.pi * spacing * sines[..., None] * np.arange(antennas))
    return np.einsum("i,j,ijm,ijn->mn", weights, weights, waves, waves.conj()) / (2 * np.pi)


def covariance(first, second):
    """Of the columns, over the draws."""
    return np.einsum("slkam,slkbm->lkab", first, second.conj()) / len(first) / first.shape[-1]


@pytest.mark.parametrize(
    ("antennas", "spacing", "spreads_deg"),
    [(1, 0.5, (15, 15)), (4, 0.5, (15, 15)), (8, 0.25, (20, 0)), (32, 0.5, (0, 0)), (6, 2, (3, 8))],
)
def test_local_scattering_is_its_integral(antennas, spacing, spreads_deg):
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 3))
    with jax.enable_x64():
        found = local_scattering.correlation(antennas, spacing, *angles, *np.deg2rad(spreads_deg))
    expected = [scattering(antennas, spacing, *each, spreads_deg) for each in angles.T]
    assert_allclose(found, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    "fading", ["rayleigh", slow("local_scattering"), slow("rician"), "correlated_rician"]
)
def test_draws_have_the_models_moments_and_their_errors_the_stated_covariance(fading):
    scenario = dataclasses.replace(
        GRID, fading=fading, rician_factor_db=3, elevation_spread_deg=5, pilot_power_dbm=10
    )
    drops = open_source(scenario, 1, True).draw(2, 3, range(DRAWS))
    assert (drops.positions_m == drops.positions_m[0]).all()
    offset = drops.positions_m[0] - GRID_M[:, None]
    offset = (offset.real + 200) % 400 - 200 + 1j * ((offset.imag + 200) % 400 - 200)
    gain = 10 ** (-3.05 - 3.67 * np.log10(np.hypot(abs(offset), 10)))[..., None, None]
    angles = np.stack([np.angle(offset), np.arctan2(10, abs(offset))], -1)

    def correlation(*spreads):
        return np.array([[scattering(3, 0.5, *each, spreads) for each in row] for row in angles])

    direct = 10**0.3 / (1 + 10**0.3) * ("rician" in fading)
    shape = correlation(15, 5) if fading in ("local_scattering", "correlated_rician") else np.eye(3)
    scattered, mean = (1 - direct) * shape * gain, drops.channel.mean(0, keepdims=True)
    assert_allclose(covariance(mean, mean) / gain, direct * correlation(0, 0), atol=0.04)
    spread = drops.channel - mean
    assert_allclose(covariance(spread, spread) / gain, scattered / gain, atol=0.04)

    # Two pilots of two sequences. Each antenna sends half of 10 mW for 4 samples.
    pilot = np.asarray(pilots.assign(gain[..., 0, 0].astype("f4"), 2))
    energy = 5 * 4 / scenario.noise_mw
    heard = np.eye(3) + energy * np.einsum("kj,ljab->lkab", pilot[:, None] == pilot, scattered)
    expected = scattered - energy * scattered @ np.linalg.solve(heard, scattered)
    size = abs(expected).max((2, 3), keepdims=True)
    assert_allclose(drops.estimate.error[-1] / size, expected / size, atol=1e-8)
    error = drops.channel - drops.estimate.channel
    assert_allclose(covariance(error, error) / size, expected / size, atol=0.04)
    assert abs(covariance(error, drops.estimate.channel) / np.sqrt(size * gain)).max() < 0.04
    assert abs(covariance(error[..., :1], error[..., 1:]) / size).max() < 0.06


def test_the_error_stays_exact_and_positive_at_150_db():
    root = oracle.gaussian(np.random.default_rng(0), 1, 1, 2, 2)
    channel = root[..., :1]
    with jax.enable_x64():
        found = pilots.estimate(
            Prior(None, root), channel, 0 * channel, np.ones((1, 1), bool), np.array([1e15])
        )
    assert_allclose(np.asarray(found.error)[0, 0] * 1e15, np.eye(2), atol=1e-9)


def test_a_later_user_takes_the_pilot_least_heard_at_its_strongest_bs():
    gain = np.array([[9, 1, 5, 1, 4], [1, 8, 2, 3, 0.5], [2, 3, 1, 2, 1]], np.float32)
    pilot = pilots.assign(gain, 2)
    assert_array_equal(pilot, [0, 1, 1, 0, 1])
    served = clustering.dynamic_cooperation(gain, pilot, 2).T
    assert_array_equal(served, [[1, 0, 1, 0, 1], [0, 1, 0, 1, 0], [1, 1, 0, 0, 0]])


def test_pilots_and_more_draws_leave_the_channels_as_they_were():
    network = jcran.Network(sites=7, cooperating_sites=1, users_per_cell=2)
    plain = jcran.draw_problem(network, 60, 2)
    network = dataclasses.replace(network, pilot_length=4, fading_draws=3)
    true, estimated = (jcran.draw_problem(network, 60, 2, csi=c) for c in ("perfect", "estimated"))
    assert true.batch_shape == estimated.batch_shape == (2, 3) and true.channel_error is None
    assert_allclose(true.channel[:, 0], plain.channel, rtol=1e-12)
    assert len(np.unique(true.channel[..., 0, 0, 0, 0])) == 6
    assert_array_equal(estimated.channel_error[:, 0], estimated.channel_error[:, 2])


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
def test_generation_and_estimation_lower_for_accelerators(platform):
    scenario = dataclasses.replace(GRID, placement="random", fading="correlated_rician")

    def estimated(sample):
        drop = generate_with_prior(sample, (0, scenario, None))
        return pilots.estimate_drop((drop, sample), pilots.Pilots(2, 0, 1.0))

    export = jax.export.export(jax.jit(jax.vmap(estimated)), platforms=[platform])
    assert "f64" not in export(Sample(*np.zeros((2, 3), np.int32))).mlir_module()


def test_both_precisions_see_the_same_estimates():
    double, single = (open_source(GRID, 0, each).draw(0, 3).estimate for each in (True, False))
    for first, second in zip(double, single, strict=True):
        size = abs(first).max((-2, -1), keepdims=True)
        assert_allclose(second / size, first / size, atol=2e-3)


@pytest.mark.usefixtures("in_tmp_path")
@pytest.mark.parametrize("prior", ["drop_gain", "file_covariance"])
def test_a_files_channels_are_estimated_under_the_stated_prior(prior):
    rng = np.random.default_rng(0)
    channel = oracle.gaussian(rng, 2, 3, 2, 2) @ oracle.gaussian(rng, DRAWS, 2, 3, 2, 1)
    np.save("h.npy", channel)
    scenario = jcran.FileScenario(
        path="h.npy", snr_db=20, pilot_snr_db=0, pilot_length=3, prior=prior
    )
    problem = jcran.draw_problem(scenario, 60, None)
    assumed = (abs(channel) ** 2).mean((3, 4), keepdims=True) * np.eye(2)
    if prior == "file_covariance":
        assumed, error = covariance(channel, channel), channel - problem.channel
        assert_allclose(covariance(error, error), problem.channel_error[0], atol=0.02)
    expected = np.linalg.inv(np.linalg.inv(assumed) + 3 * np.eye(2))
    assert_allclose(problem.channel_error - expected, 0, atol=1e-10)
    assert_array_equal(jcran.draw_problem(scenario, 60, 2).channel, problem.channel[:2])
    assert (jcran.draw_problem(scenario, 60, 2, seed=1).channel != problem.channel[:2]).all()


@pytest.mark.usefixtures("in_tmp_path")
def test_a_covariance_from_a_few_drops_gets_a_warning():
    np.save("h.npy", oracle.gaussian(np.random.default_rng(0), 4, 2, 3, 2, 1))
    scenario = jcran.FileScenario(path="h.npy", snr_db=20, pilot_length=3, prior="file_covariance")
    with pytest.warns(jcran.InputWarning, match="rests on only 4 vectors"):
        jcran.draw_problem(scenario, 60, None)
