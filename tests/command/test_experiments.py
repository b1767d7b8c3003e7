"""The shipped experiments, whole, at a tiny size."""

import dataclasses
import json
import shutil
from pathlib import Path

import hydra
import jcran_conf
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import run
from known_results import curves, saved_figures
from omegaconf import OmegaConf

import jcran
from jcran.command import job
from jcran.command.config import make_plans, read_settings
from jcran.report.summary import gap_text
from jcran.simulation.results import open_studies


def plans_of(*overrides):
    with hydra.initialize_config_dir(str(Path(jcran_conf.__file__).parent), version_base="1.3"):
        config = OmegaConf.to_container(hydra.compose("config", list(overrides)))
    return make_plans(config, read_settings(config))


def test_the_config_and_python_have_the_same_defaults():
    (plan,) = plans_of("scenario=single_cluster", "receiver=sic", "fronthaul_mbps=120").values()
    assert plan.study == jcran.Study()


@pytest.mark.parametrize("name", ["paper", "paper_quick"])
def test_the_paper_runs_at_its_full_sizes_and_figures_share_cases(name):
    plans = plans_of(f"experiment={name}")
    single, multi = (21, 420, 2, 2), (65, 650, 4, 2)
    assert [plan.source.shape for plan in plans.values()] == [single, multi, single, single]
    assert plans["multi_cluster"].slots.count == 5
    cases = plans["single_cluster"].cases
    assert cases[jcran.Scheme(compression="wyner_ziv_pooled")] == (120, 320)
    assert len(cases[jcran.Scheme(compression="wyner_ziv")]) > 2
    (both,) = plans_of(f"experiment={name}", "paper.figures=[2,5]").values()
    assert both.tasks_a_drop == 6 + 6 - 2
    assert (
        plans_of(f"experiment={name}", "paper.claims_only=true")["single_cluster"].tasks_a_drop
        == 16
    )


def test_only_the_studies_of_figure_12_search_and_they_share_the_drops_and_weights():
    typed = ["scheduler.weight_spread=1", "seed=5", "paper.time_sharing.rounds=7"]
    plans = plans_of("experiment=paper", "paper.search_fronthaul_mbps=[90,30,90]", *typed)
    studies = {name: plan.study for name, plan in plans.items()}
    assert {name: (each.solver.effort, each.scheduler.kind) for name, each in studies.items()} == {
        "single_cluster": (0, "proportional_fair"),
        "multi_cluster": (0, "round_robin"),
        "search": (1, "proportional_fair"),
        "time_shared": (1, "time_shared"),
    }
    assert studies["time_shared"].scheduler == jcran.Scheduler(
        "time_shared", weight_spread=1, rounds=7
    )
    for name, utility in (("search", "sum"), ("time_shared", "log")):
        assert (studies[name].scenario, studies[name].seed) == (jcran.Network(), 5)
        assert plans[name].cases == {
            jcran.Scheme(method, receiver=receiver, utility=utility): (30, 90)
            for method in ("separate", "sca")
            for receiver in ("mmse", "sic")
        }
    assert all(
        {30, 90} < set(plans["single_cluster"].cases[each]) for each in plans["search"].cases
    )
    assert list(plans_of("experiment=paper", "paper.claims_only=true")) == list(plans)[:2]


def test_the_paper_searches_for_the_fronthaul_of_figure_10_alone():
    (plan,) = plans_of("experiment=paper", "paper.figures=[10]", "paper.claims_only=true").values()
    assert {scheme.name: target.rate_mbps for scheme, target in plan.targets.items()} == {
        f"sca/single_user/mmse/{name}_6": 110 for name in ("disjoint", "user_centric")
    }
    assert plan.tasks_a_drop == 6
    assert not plans_of("experiment=paper", "paper.figures=[11]")["multi_cluster"].targets


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ("paper.time_sharing.rounds=2 paper.search_fronthaul_mbps=60 solver.effort=0", ""),
        ("paper.figures=[12] scheduler.slots=3 scenario.sites=7", ""),
        ("paper.figures=[12] fronthaul_mbps=60", "fronthaul_mbps has no effect"),
        ("+scheduler.rounds=2", "scheduler.rounds has no effect, because scheduler.kind is prop"),
        ("paper.figures=[4] paper.time_sharing.gap=1", "paper.time_sharing.gap has no effect"),
        ("paper.claims_only=true paper.search_fronthaul_mbps=60", "claims_only skips Fig. 12"),
    ],
)
def test_the_keys_that_figure_12_leaves_unused_are_named(tmp_path, monkeypatch, arguments, warning):
    def stop(directory, plans, warnings):
        raise SystemExit(json.dumps(warnings))

    monkeypatch.setattr(job.runner, "lead", stop)
    texts = json.loads(run(tmp_path, "experiment=paper", *arguments.split(), succeeds=False).stderr)
    assert [warning in text for text in texts] == [True] * bool(warning)


def store_as_before_utilities(run_directory, directory):
    """The paper's two studies, without what a file of format 1 may lack."""
    directory.mkdir()
    for name, stored in open_studies(run_directory).items():
        with stored:
            older = stored.compute().drop_vars("utility")
        config = json.loads(older.attrs["config"])
        for key in ("figures", "search_fronthaul_mbps", "time_sharing"):
            del config["paper"][key]
        del config["utility"], older.attrs["scheduler"]
        older.attrs["config"] = json.dumps(config)
        if name.endswith("cluster"):
            group = None if name == "single_cluster" else name
            older.to_netcdf(
                directory / "results.nc", "a" if group else "w", group=group, engine="h5netcdf"
            )


def assert_paper_report(directory, figures):
    assert len(list(directory.glob("fig??.png"))) == len(list(directory.glob("fig??.pdf"))) == 11
    claims, summary = pd.read_csv(directory / "claims.csv"), pd.read_csv(directory / "summary.csv")
    assert (
        list(claims) == ["claim", "paper", "measured", "low", "high", "verdict"]
        and len(claims) == 43
    )
    assert not summary.failed.any() and claims.measured.notna().sum() >= 40
    above = claims[claims.paper.str.startswith("> ")]
    least = above.paper.str[2:].astype(float)
    expected = np.select([above.low > least, above.high < least], ["agrees", "differs"], "unclear")
    assert above.verdict.tolist() == expected.tolist() and len(set(expected)) > 1
    rerun = summary[summary.study == "time_shared"]
    summary = summary[summary.study.str.endswith("cluster")]
    rate = summary[summary.fronthaul_mbps == 120].set_index("scheme").cell_rate_mbps
    assert claims.measured[0] == pytest.approx(
        100 * (rate["sca/single_user/mmse"] / rate["baseline/mmse"] - 1), rel=1e-5
    )
    by_scheme = summary.set_index(["scheme", "fronthaul_mbps"]).cell_rate_mbps
    for axes, label, scheme in (
        (figures["fig04"].axes[1], "Separate, linear", "separate/single_user/mmse"),
        (figures["fig07"].axes[0], "Wyner-Ziv, SIC", "sca/wyner_ziv/sic"),
        (figures["fig10"].axes[1], "User-centric", "sca/single_user/mmse/user_centric_6"),
    ):
        drawn = curves(axes)[label]
        np.testing.assert_allclose(drawn, by_scheme[scheme].reset_index().values.T)
    assert [len(figures[name].axes) for name in ("fig04", "fig07", "fig10")] == [2, 3, 2]
    gains = 100 * (by_scheme["sca/wyner_ziv/sic"] / by_scheme["sca/single_user/sic"] - 1)
    drawn = curves(figures["fig07"].axes[2])["Wyner-Ziv, SIC"]
    np.testing.assert_allclose(drawn[1], gains, atol=1e-4)
    joint = jcran.load_results(directory).rate_mbps.sel(scheme="sca/single_user/sic")
    means = scipy.stats.gmean(joint, axis=-1).mean(1)
    np.testing.assert_allclose(curves(figures["fig04"].axes[0])["Joint, SIC"][1], means)
    np.testing.assert_allclose(
        figures["fig12"].axes[0].containers[2].datavalues, rerun.geomean_mbps, rtol=1e-6
    )
    assert f"largest gap {gap_text(rerun.gap.max())}" in figures["fig12"].axes[0].get_title()
    assert len(pd.read_csv(directory / "fig12.csv")) == 24
    sizes = [by_scheme[f"sca/single_user/mmse/disjoint_{size}", 240] for size in (2, 6)]
    np.testing.assert_allclose(curves(figures["fig11"].axes[1])["Disjoint"], [[2, 6], sizes])
    assert [
        figures[f"fig0{n}"].axes[0].get_title().splitlines()[n > 7][:3] for n in (2, 3, 8, 9)
    ] == [
        "120",
        "320",
        "120",
        "360",
    ]
    assert jcran.load_results(directory, "multi_cluster").sizes["user"] == 28


def test_the_papers_report_shows_the_stored_results(tmp_path):
    """The file is the results.nc of the test below."""
    shutil.copy(Path(__file__).parents[1] / "paper/tiny_run.nc", tmp_path / "results.nc")
    with saved_figures() as figures:
        run(tmp_path, "redraw=.", figures=True)
    assert_paper_report(tmp_path, figures)


@pytest.mark.slow
def test_the_paper_pipeline(tmp_path):
    single = [
        "scenario.sites=1",
        "scenario.cooperating_sites=1",
        "scenario.users_per_cell=2",
        "scheduler.slots=3",
    ]
    multi = [
        f"paper.scenario.{key}"
        for key in ("sites=7", "cooperating_sites=7", "users_per_cell=4", "bs_antennas=2")
    ]
    with saved_figures() as figures:
        run(
            tmp_path,
            "experiment=paper_quick",
            *single,
            *multi,
            "paper.cluster_sizes=[2,6]",
            "drops=3",
            "hydra.run.dir=.",
            figures=True,
        )
    assert_paper_report(tmp_path, figures)

    store_as_before_utilities(tmp_path, tmp_path / "older")
    run(tmp_path, "redraw=older", figures=True)
    assert len(list(tmp_path.glob("older/fig??.png"))) == 10
    for name in ("claims.csv", "fig04.png", "fig10.png"):
        assert (tmp_path / "older" / name).read_bytes() == (tmp_path / name).read_bytes()


@pytest.mark.slow
def test_the_planning_pipeline(tmp_path):
    tiny = [
        "scenario.sites=3",
        "scenario.cooperating_sites=1",
        "scenario.picos_per_site=1",
        "drops=4",
        "training_drops=3",
    ]
    with saved_figures() as figures:
        run(
            tmp_path,
            "experiment=planning",
            *tiny,
            "fronthaul_mbps=[20,60,200]",
            "target_cell_rate_mbps=30",
            "hydra.run.dir=.",
            figures=True,
        )
    results = jcran.load_results(tmp_path).swap_dims(scheme="split")
    total = results.rate_mbps.sum("user")
    assert (total <= results.bound_mbps).all()
    assert (total.sel(split="adaptive") >= total.sel(split="equal") - 1e-6).all()
    np.testing.assert_allclose(
        results.load_mbps.mean("station") / results.fronthaul_mbps, 1, rtol=1e-4
    )
    spread = results.load_mbps.std("drop").max(["station", "fronthaul_mbps"])
    assert spread.sel(split="fixed") < 1e-6 < spread.sel(split="adaptive")
    target = pd.read_csv(tmp_path / "target.csv")
    assert target.buildable.tolist() == [True, True, False]
    study = plans_of("experiment=planning", *tiny, "upper_bound=false")["main"].study
    found = target.total_fronthaul_mbps / 4
    again = jcran.simulate(dataclasses.replace(study, fronthaul_mbps=found.tolist()))
    rates = again.rate_mbps.sum("user").mean("drop") / 4
    for own, mbps in zip(rates, found, strict=True):
        assert own.sel(fronthaul_mbps=mbps).item() == pytest.approx(30, rel=2e-3)
    assert (target.low_mbps < target.total_fronthaul_mbps).all() and (tmp_path / "map.pdf").exists()
    np.testing.assert_allclose(
        curves(figures["rate_vs_fronthaul"].axes[0])["Equal split"],
        [[80, 240, 800], total[0].mean("drop") / 4],
    )
    links = pd.read_csv(tmp_path / "links.csv")
    np.testing.assert_allclose(links.price, results.price.mean("drop").values.ravel(), rtol=1e-6)
    drawn = links[links.fronthaul_mbps == 60][:4].sort_values("price", ascending=False)
    labels = [text.get_text().split(" | ") for text in figures["map"].axes[0].texts]
    assert [load for load, _ in labels] == [f"{load:.0f}" for load in drawn.load_mbps]
    assert [float(price) for _, price in labels] == [
        round(price, 2) if price >= 0.1 else float(f"{price:.1e}") for price in drawn.price
    ]
