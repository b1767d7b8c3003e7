"""Wraparound, heights, and the cell-free square."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jcran
from jcran.network import generator, layout, wraparound
from jcran.network.drop import drop_key
from jcran.network.sources import open_source

HEXAGONS = jcran.Network(sites=7, sectors=1, users_per_cell=2, bs_antennas=1, user_antennas=1)
SQUARE = jcran.CellFree(stations=9, users=14, bs_antennas=1, placement="grid", pilot_length=None)


@pytest.mark.parametrize("sites", [1, 3, 7, 13, 19, 37, None])
def test_a_link_goes_to_the_nearest_copy(sites):
    periods = wraparound.OF_SQUARE
    if sites:
        periods = wraparound.of_hexagonal(layout.hexagonal_sites(sites))
    offset = np.random.default_rng(0).uniform(-2, 2, (300, 2)) @ periods
    steps = np.arange(-4, 5)
    copies = (steps[:, None] * periods[0] + steps * periods[1]).ravel()
    every = offset[:, None] - copies
    with jax.enable_x64():
        found = wraparound.shortest(jax.numpy.asarray(offset), periods)
    assert_allclose(found, every[np.arange(300), abs(every).argmin(1)], atol=1e-12)


@pytest.mark.parametrize("sites", [3, 7, 13, 19, 37])
def test_every_wrapped_site_has_the_same_neighbours(sites):
    placed = layout.place(jcran.Network(sites=sites, cooperating_sites=sites, wraparound=True))
    offset = jax.numpy.asarray(placed.sites[:, None] - placed.sites, "c8")
    apart = np.sort(abs(wraparound.shortest(offset, placed.periods)))
    assert_allclose(apart, np.broadcast_to(apart[0], apart.shape), atol=1e-5)
    assert_allclose(apart[0, : min(sites, 7)], [0, 1, 1, 1, 1, 1, 1][:sites], atol=1e-5)


@pytest.mark.parametrize("scenario", [HEXAGONS, SQUARE], ids=["hexagonal", "square"])
def test_under_wraparound_all_cells_have_the_same_statistics(scenario):
    def deviations(wrapped):
        """Of each BS from all, in standard errors: in its strongest, median and weakest link."""
        source = open_source(dataclasses.replace(scenario, wraparound=wrapped), 0, True)
        gain_db = 20 * np.log10(abs(source.draw(0, 1500).channel[..., 0, 0]))
        samples = np.percentile(gain_db, [100, 50, 0], axis=2)
        samples -= samples.mean(2, keepdims=True)
        return abs(samples.mean(1)) / (samples.std(1) / np.sqrt(1500))

    assert deviations(True).max() < 3.5 and deviations(False).max() > 20


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (jcran.Network(sites=8, wraparound=True), "scenario.sites to one of 1, 3, 4, 7, "),
        (jcran.CellFree(stations=10, placement="grid"), "square number .* 9 or 16, not 10"),
        (jcran.Network(pilot_length=1), "at least a user's antennas, 2"),
        (jcran.CellFree(pilot_length=200), "below scenario.coherence_length, 200"),
        (jcran.CellFree(fading="rice"), "scenario.fading must be one of"),
    ],
)
def test_an_impossible_scenario_is_refused(scenario, message):
    with pytest.raises(ValueError, match=message):
        jcran.draw_problem(scenario, 60, 1)


def test_wrapping_more_sites_than_cooperate_gets_a_warning():
    with pytest.warns(jcran.InputWarning, match="only 1 cooperate, so their cells still differ"):
        jcran.draw_problem(
            dataclasses.replace(HEXAGONS, cooperating_sites=1, wraparound=True), 9, 1
        )


def test_heights_lengthen_the_links_and_tilt_the_line_of_sight():
    network = jcran.Network(
        sites=1,
        cooperating_sites=1,
        picos_per_site=1,
        users_per_cell=3,
        shadowing_db=0,
        bs_height_m=101.5,
        pico_height_m=21.5,
        user_height_m=1.5,
        fading="rician",
        rician_factor_db=100,
    )
    with jax.enable_x64():
        drop = jax.tree.map(np.asarray, jax.jit(generator.generate)(drop_key(0, 0), network))
    masts, rise = np.array([[0], [0], [0], [175 * np.exp(7j * np.pi / 6)]]), [[100]] * 3 + [[20]]
    offset = drop.positions_m - masts
    angle = np.angle(offset * np.exp(-1j * np.deg2rad([[30], [150], [270], [210]])))
    distance = np.hypot(abs(offset), rise)
    decades = np.log10(distance / 1000)
    sector_db = 14 - 128.1 - 37.6 * decades - np.minimum(12 * (np.rad2deg(angle) / 70) ** 2, 20)
    expected_db = np.vstack([sector_db[:3], 5 - 140.7 - 36.7 * decades[3:]])
    assert_allclose(20 * np.log10(abs(drop.channel[..., 0, 0])), expected_db, atol=1e-3)
    turn = np.exp(-1j * np.pi * np.sin(angle) * abs(offset) / distance)
    assert_allclose(drop.channel[..., 1, 0] / drop.channel[..., 0, 0], turn, atol=1e-3)


def test_cell_free_shadowing_is_correlated_between_nearby_users_alone():
    scenario = jcran.CellFree(
        stations=2500, users=6, bs_antennas=1, placement="grid", shadowing_decorrelation_m=200
    )
    scenario = dataclasses.replace(scenario, wraparound=False)
    placed = layout.place_in_square(scenario, None)
    with jax.enable_x64():
        drop = jax.jit(jcran.network.cell_free.generate)(drop_key(0, 0), scenario, placed)
    users = np.asarray(drop.positions_m)
    distance = np.hypot(abs(users - 1000 * placed.positions[:, None]), 10)
    shadowing = 10 * np.log10(np.asarray(drop.prior.gain)) + 30.5 + 36.7 * np.log10(distance)
    assert abs(shadowing.mean()) < 0.2
    assert_allclose(np.cov(shadowing.T) / 16, 2 ** (-abs(users[:, None] - users) / 200), atol=0.08)
