"""The downlink through the runner, the tables and the figures."""

import dataclasses

import numpy as np
import pytest
import toy_methods
from helpers import NETWORK, TINY, run
from known_results import saved_figures
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran import Scheme, downlink

OWN = Scheme(toy_methods.matched_filter, link="downlink")


def test_a_study_stores_what_solve_gives_on_the_uplinks_channels():
    uplink = Scheme(toy_methods.every_antenna)
    results = jcran.simulate(
        jcran.Study(NETWORK, [uplink, OWN], [40, 80], drops=3, save_designs=True)
    )
    problem = jcran.draw_problem(NETWORK, [40, 80], 3, link="downlink")
    assert_array_equal(problem.channel, jcran.draw_problem(NETWORK, [40, 80], 3).channel)
    found, stored = (
        downlink.solve(problem, method=toy_methods.matched_filter),
        results.isel(scheme=1),
    )
    assert stored.scheme == "matched_filter/downlink/independent" and not stored.status.any()
    assert_allclose(stored.rate_mbps, 10 * found.rates)
    assert_allclose(stored.load_mbps, 10 * problem.capacity)
    assert_allclose(stored.bs_power_mw.max("station"), 10**4.3)
    assert_allclose(stored.quantization_noise.values[:, :, 0] @ [1, 1j], found.quantization_noise)
    watts = (
        stored.bs_power_mw.sum("station") / 400
        + 0.6
        + 1.2
        + 3 * (0.825 + stored.fronthaul_mbps / 4e3)
    )
    expected = (stored.rate_mbps.sum("user") / watts).mean("drop")
    assert_allclose(jcran.summarize(results).energy_efficiency_mbit_per_j[2:], expected)


def test_the_bss_outside_add_their_mean_power_to_each_users_noise():
    quiet = dataclasses.replace(NETWORK, outside_users_per_cell=0, shadowing_db=0.0)
    thermal = jcran.draw_problem(quiet, 40, 1, link="downlink").noise
    assert_allclose(thermal, 10 ** ((-169 + 70 + 9) / 10))
    loud = dataclasses.replace(quiet, outside_users_per_cell=1)
    whole = dataclasses.replace(loud, cooperating_sites=7, fading_draws=400)
    gains = (abs(jcran.draw_problem(whole, 40, 1).channel[0, :, 3:, :6]) ** 2).mean((0, 3, 4))
    outside = jcran.draw_problem(loud, 40, 1, link="downlink").noise - thermal
    assert_allclose(outside[0], 10**4.3 * gains.sum(0), rtol=0.1)


@pytest.mark.parametrize(
    ("scenario", "changes", "text"),
    [
        ({"pilot_length": 4}, {}, "set csi=perfect"),
        ({"subbands": 2}, {}, "does not take subbands"),
        ({}, {"quantizer": "bfp"}, "does not take quantizer bfp"),
        ({}, {"clustering": "user_centric", "cluster_size": 2}, "does not take clustering"),
        ({}, {"split": "adaptive"}, "does not take split adaptive"),
        ({}, {"compression": "wyner_ziv"}, "one of independent, multivariate"),
        ({}, {"link": "uplink", "compression": "multivariate"}, "one of single_user"),
    ],
)
def test_what_the_downlink_lacks_is_refused_by_name(scenario, changes, text):
    scheme = Scheme(**{"link": "downlink"} | changes)
    with pytest.raises(ValueError, match=text):
        jcran.simulate(jcran.Study(dataclasses.replace(NETWORK, **scenario), [scheme]))


def test_the_command_draws_each_link_in_its_own_panel_and_resumes(tmp_path):
    schemes = "schemes=[{link:downlink,method:toy_methods.matched_filter},"
    schemes += "{method:toy_methods.every_antenna}]"
    keys = [
        *TINY,
        schemes,
        "fronthaul_mbps=[20,40,80]",
        "scheduler=round_robin",
        "scheduler.users_per_slot=1",
        "hydra.run.dir=run",
    ]
    with saved_figures() as figures:
        run(tmp_path, *keys, figures=True)
    assert [axes.get_title() for axes in figures["rate_vs_fronthaul"].axes] == [
        "Downlink",
        "Uplink",
    ]
    first = jcran.load_results(tmp_path / "run").rate_mbps
    run(tmp_path, *keys, "drops=8")
    assert_array_equal(jcran.load_results(tmp_path / "run").rate_mbps[:, :, :6], first)
    assert np.all(first > 0)
