"""Runs that search for a target, on single links whose rate has a closed form."""

import fake_gpu
import numpy as np
import pandas as pd
import pytest
from helpers import run
from known_results import saved_figures
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jcran
from jcran.simulation.chunk import ChunkSolver

SNR = 10 ** np.random.default_rng(0).normal(2, 0.2, (12, 2))  # of two links that do not interfere
FILE = ["scenario=file", "scenario.path=links.npy", "scenario.noise_normalised=true"]
FILE += ["scenario.power_dbm=0", "method=toy_methods.every_antenna", "report=planning"]
FILE += ["receiver=sic", "target_cell_rate_mbps=50", "progress=false"]


@pytest.fixture
def planned(tmp_path):
    np.save(tmp_path / "links.npy", (np.sqrt(SNR)[..., None] * np.eye(2) + 0j)[..., None, None])

    def table(directory, *arguments):
        printed = run(tmp_path, *FILE, f"hydra.run.dir={directory}", *arguments).stdout
        return pd.read_csv(tmp_path / directory / "target.csv").iloc[0], printed

    return table


@pytest.fixture
def solved(monkeypatch):
    """The capacities and the range of drops of each chunk that is solved."""
    calls, compute = [], ChunkSolver.compute

    def noted(self, *span):
        calls.append((self.plan.fronthaul_mbps, *span))
        return compute(self, *span)

    monkeypatch.setattr(ChunkSolver, "compute", noted)
    return calls


def total_mbps(target, snr=SNR, shares=(1, 1)):
    def rate(mbps):
        return 10 * np.log2((1 + snr) / (1 + snr * 2 ** (-mbps * np.array(shares) / 10))).mean()

    return 2 * brentq(lambda mbps: rate(mbps) - target, 1, 1e3)


def test_the_answer_does_not_depend_on_the_capacities_listed(planned):
    first, *others = (
        planned(str(index), f"fronthaul_mbps={listed}")[0]
        for index, listed in enumerate(["2000", "[1,2]", "inf", "[40,60,80]"])
    )
    assert first.total_fronthaul_mbps == pytest.approx(total_mbps(50), rel=2e-3)
    assert first.low_mbps < first.total_fronthaul_mbps < first.high_mbps
    assert all(first.equals(other) for other in others)
    unequal, _ = planned("unequal", "fronthaul_shares=[1,3]")
    assert unequal.total_fronthaul_mbps == pytest.approx(total_mbps(50, SNR, (0.5, 1.5)), rel=2e-3)


def test_a_search_resumes_takes_more_drops_and_is_not_repeated(planned, solved, tmp_path):
    few, _ = planned("run", "drops=8")
    assert few.total_fronthaul_mbps == pytest.approx(total_mbps(50, SNR[:8]), rel=2e-3)
    before = {mbps for mbps, *_ in solved}
    solved.clear()
    more, _ = planned("run")
    assert {start for mbps, start, _ in solved if mbps in before} <= {8, 9, 10, 11}
    assert len(before & {mbps for mbps, *_ in solved}) > 2
    assert more.equals(planned("fresh")[0])
    solved.clear()
    assert more.equals(planned("run")[0])
    (tmp_path / "run/target.csv").unlink()
    run(tmp_path, "redraw=run")
    assert more.equals(pd.read_csv(tmp_path / "run/target.csv").iloc[0]) and not solved
    row, printed = planned("run", "target_cell_rate_mbps=90")
    assert row.total_fronthaul_mbps == np.inf and "no fronthaul reaches the target" in printed
    assert row.reached_mbps == pytest.approx(10 * np.log2(1 + SNR).mean())


@pytest.mark.parametrize(
    ("listed", "bracket"), [("[10,30,90,2000]", [60, 180]), ("inf", [0, np.inf])]
)
def test_results_without_a_search_give_only_a_bracket(planned, tmp_path, listed, bracket):
    planned("run", f"fronthaul_mbps={listed}")
    results = jcran.load_results(tmp_path / "run")
    older = results.drop_vars([name for name in results if name.startswith(("needed", "reached"))])
    older.to_netcdf(tmp_path / "run/results.nc", engine="h5netcdf")
    assert "hold no search" in run(tmp_path, "redraw=run").stdout
    row = pd.read_csv(tmp_path / "run/target.csv").iloc[0]
    assert np.isnan(row.total_fronthaul_mbps) and [row.low_mbps, row.high_mbps] == bracket


def test_a_sweep_over_the_target_merges(planned, tmp_path):
    swept = "target_cell_rate_mbps=30,50", "fronthaul_mbps=20,40", "hydra.sweep.dir=sweep"
    run(tmp_path, "-m", *(each for each in FILE if not each.startswith("target")), *swept)
    needed = jcran.merge_sweep(tmp_path / "sweep").results.needed_mbps
    assert_allclose(2 * needed.squeeze(), [total_mbps(30), total_mbps(50)], rtol=2e-3)


def test_the_search_compiles_nothing_on_an_accelerator(planned, tmp_path):
    listed = "fronthaul_mbps=[10,20,30]"
    with fake_gpu.as_on_a_gpu() as kernels:
        run(tmp_path, *FILE[:5], "receiver=sic", listed, "hydra.run.dir=unsearched")
        kernels.clear()
        row, _ = planned("run", listed)
    assert not kernels
    assert row.total_fronthaul_mbps == pytest.approx(total_mbps(50), rel=2e-3)


@pytest.mark.slow
def test_the_map_of_a_method_without_prices_shows_the_loads_alone(tmp_path):
    keys = ["experiment=planning", "link=downlink", "method=mr", "split=equal", "drops=2"]
    keys += ["scenario.cooperating_sites=1", "fronthaul_mbps=80", "hydra.run.dir=run"]
    with saved_figures() as figures:
        run(tmp_path, *keys, figures=True)
    (axes,) = figures["map"].axes
    assert {label.get_text() for label in axes.texts} == {"80"}


def test_the_map_shows_long_names_and_small_prices_within_its_panel(tmp_path):
    names = [f"{side} rooftop of the old\ncentral market hall {n}" for n, side in enumerate("WE")]
    sites = pd.DataFrame({"name": [*names, "C"], "x": [0, 4000, 2000], "y": [0, 0, 900]})
    sites.to_csv(tmp_path / "sites.csv", index=False)
    keys = ["scenario.sites_file=sites.csv", "scenario.sectors=1", "fronthaul_mbps=180", "drops=2"]
    with saved_figures() as figures:
        run(
            tmp_path, *FILE[4:], *keys, "figure_size=ieee_column", "hydra.run.dir=run", figures=True
        )
    axes = figures["map"].axes[0]
    texts = [label.get_text() for label in axes.texts]
    assert texts[3:] == ["W rooft…hall 0", "E rooft…hall 1", "C"]
    for label in axes.texts:
        box = label.get_window_extent()
        assert label.get_visible() and axes.bbox.x0 <= box.x0 < box.x1 <= axes.bbox.x1
    prices = pd.read_csv(tmp_path / "run/links.csv").price.sort_values(ascending=False)
    assert 0 < prices.min() < 0.005
    assert_allclose([float(text.split("|")[1]) for text in texts[:3]], prices, rtol=0.05)
