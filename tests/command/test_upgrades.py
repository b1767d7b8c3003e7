"""The plan of upgrades: its search, and the command's report."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import run
from known_results import saved_figures
from matplotlib.text import Annotation
from numpy.testing import assert_allclose

import jcran
from jcran.methods.targets import ADMISSION
from jcran.simulation.upgrades import Search, Upgrade

SITES = """name,x,y,antennas,fronthaul_mbps
Harbour,0,0,2,5000
=Mill,400,0,1,10
Castle,0,400,2,15
Park,400,400,2,10
"""
SIZES = 20, 40, 80
KEYS = ["experiment=upgrade", "scenario.sites_file=sites.csv", "scenario.sectors=1", "drops=16"]
KEYS += ["training_drops=16", "scenario.user_antennas=1", f"upgrade.sizes_mbps={list(SIZES)}"]


@pytest.mark.parametrize("seed", range(8))
def test_the_search_finds_the_cheapest_of_all_combinations(seed):
    """Each group of users needs the sum of some links to pass a threshold."""
    rng = np.random.default_rng(seed)
    reach, needs = rng.random((60, 4)) ** 4, rng.uniform(10, 60, 60)

    def outage(mbps):
        return 100 * (reach @ mbps < needs).mean()

    upgrade = Upgrade(
        outage_percent=45, sizes_mbps=(20, 50, 90), link_costs=tuple(rng.uniform(1, 3, 4))
    )
    ladders = [upgrade.ladder_mbps(mbps, 2, 10) for mbps in (0, 10, 20, 10)]
    search = Search(upgrade, ladders, 8, outage)
    steps = search.steps()
    every = itertools.product(*(range(len(each)) for each in ladders))
    least = min(search.cost(each) for each in every if outage(search.capacities_mbps(each)) <= 45)
    assert search.cost(steps[-1]) == pytest.approx(least) and least > 0
    assert (np.count_nonzero(np.diff(steps, axis=0), axis=1) == 1).all()


def test_the_command_reports_a_plan_on_fresh_drops_and_names_its_sites(tmp_path):
    (tmp_path / "sites.csv").write_text(SITES)
    with saved_figures() as figures:
        text = run(tmp_path, *KEYS, "hydra.run.dir=run", figures=True).stdout
    steps, links = (pd.read_csv(tmp_path / f"run/{name}.csv") for name in ("upgrades", "links"))
    assert (
        "noise density is -169 dBm/Hz" in text
        and "have room, since further bits gain nothing: Harbour." in text
    )
    assert (links.planned_mbps >= links.today_mbps).all() and set(steps.to_mbps[1:]) <= set(SIZES)
    assert len(steps) > 1 and "'=Mill" in links.site.tolist()
    network = jcran.Network(
        sites_file=tmp_path / "sites.csv", sectors=1, users_per_cell=2, user_antennas=1
    )
    problem = jcran.draw_problem(network, None, 16)
    capacities = np.array([links.today_mbps, links.planned_mbps])[:, None] / 10
    checked = jcran.Problem(
        problem.channel, problem.power, problem.noise, capacities, antennas=problem.antennas
    )
    served = jcran.solve(checked, ADMISSION, receiver="mmse", utility="min").rates >= 1
    assert_allclose(steps.admitted_users.iloc[[0, -1]], served.sum(2).mean(1))
    shown = " ".join(
        each.get_text() for each in figures["map"].axes[0].findobj(Annotation) if each.get_visible()
    )
    assert all(f"{step}. {site.lstrip(chr(39))}" in shown for step, site in steps.site[1:].items())
    assert (
        text.partition("Upgrades for")[2].partition("Written")[0]
        in run(tmp_path, "redraw=run").stdout
    )
    hopeless = run(tmp_path, *KEYS, "upgrade.target_rate_mbps=60").stdout
    assert "No upgrade reaches an outage of 15 %" in hopeless


def test_one_sector_with_an_azimuth_is_stated_and_what_cannot_be_planned_is_refused(tmp_path):
    (tmp_path / "sites.csv").write_text("x,y,azimuth\n0,0,90\n400,0,\n")
    keys = ["scenario.sites_file=sites.csv", "scenario.sectors=1", "drops=1"]
    text = run(tmp_path, *keys, "method=toy_methods.every_antenna").stdout
    assert "each of the 1 sites with an azimuth is one sector of 70 degrees" in text
    for key, message in (
        ("drops=1", "unless scenario.sites_file has a column of fronthaul"),
        ("fronthaul_mbps=[20,40]", "one finite fronthaul_mbps"),
    ):
        assert message in run(tmp_path, "experiment=upgrade", *keys, key, succeeds=False).stderr
