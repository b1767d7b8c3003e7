"""Results of different sizes, joined by xarray or by a sweep, against each of them alone."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from known_results import curves, results_of
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jcran
from jcran import Scheme
from jcran.simulation.results import write_dataset

LINEAR, SIC = Scheme(receiver="mmse"), Scheme()
CAPPED = Scheme(
    "my.f_2", clustering="user_centric", cluster_size=2, utility="log", max_dimensions=3
)


def run(schemes=(LINEAR, SIC), capacities=(60, 200), drops=18, users=5, stations=3, iterations=4):
    rng, shape = np.random.default_rng(0), (len(schemes), len(capacities), drops)
    status = np.arange(drops) * (np.arange(drops) < 3)  # one unconverged, and one failed
    results = results_of(
        schemes,
        capacities,
        rng.exponential(size=(*shape, users)),
        status,
        stations,
        load_mbps=(("station",), rng.random((*shape, stations))),
        bound_mbps=((), 50 + rng.random(shape)),
        history_mbps=(("iteration",), rng.random((*shape, iterations)).cumsum(-1)),
    )
    results = results.assign_coords(user=np.arange(users), iteration=np.arange(iterations))
    return results.assign(iterations=results.iterations + 7, weight=results.user * 1.0)


SMALLER = {
    "stations": run(stations=2),
    "users": run(users=3),
    "drops": run(drops=17),
    "capacities": run(capacities=[120, 200]),
    "schemes": run([CAPPED, LINEAR]),
    "iterations": run(iterations=3),
}


def joined(*runs, along="size", **options):
    options = {"data_vars": "all", "coords": "different", "compat": "equals"} | options
    return xr.concat(runs, along, join="outer", **options)


def assert_same_rows(table, results):
    expected = jcran.summarize(results)
    pd.testing.assert_frame_equal(table[expected.columns].reset_index(drop=True), expected)


def test_joined_runs_keep_their_own_schedulers(tmp_path):
    runs = []
    for kind in ("all", "proportional_fair"):
        results = run().assign_attrs(format_version=1, study="main", scheduler=kind)
        write_dataset(results, tmp_path / f"{kind}.nc")
        runs.append(jcran.load_results(tmp_path / f"{kind}.nc"))
    assert jcran.summarize(joined(*runs)).utility.tolist() == 4 * ["sum"] + 4 * ["log"]


@pytest.mark.parametrize("padded", SMALLER)
def test_padding_changes_no_column_and_no_curve(padded):
    runs = SMALLER[padded], run()
    both = joined(*runs, along=xr.DataArray(["small", "large"], dims="size", name="size"))
    table = jcran.summarize(both)
    for size, alone in zip(("small", "large"), runs, strict=True):
        assert_same_rows(table[table["size"] == size], alone)
        assert_same_rows(jcran.summarize(both.sel(size=size)), alone)
    for plot, given in (
        (jcran.plot_rate_cdf, [200]),
        (jcran.plot_convergence, [200]),
        (jcran.plot_rate_vs_fronthaul, []),
    ):
        drawn, expected = (
            plot(each, *given, ax=Figure().subplots()) for each in (both.isel(size=0), runs[0])
        )
        assert drawn.get_title() == expected.get_title()
        assert list(curves(drawn)) == list(curves(expected))
        for label, points in curves(expected).items():
            assert_allclose(curves(drawn)[label], points)


def test_schemes_of_different_sizes_can_be_joined_along_scheme():
    runs = run([LINEAR], drops=17, users=3, stations=2), run([SIC])
    table = jcran.summarize(joined(*runs, along="scheme"))
    for scheme, alone in zip((LINEAR, SIC), runs, strict=True):
        own = table[table.scheme == scheme.name].filter(regex="^(?!.*gain|reference)")
        pd.testing.assert_frame_equal(
            own.reset_index(drop=True), jcran.summarize(alone)[own.columns]
        )


def test_the_keys_of_a_scheme_that_joining_lost_are_read_from_its_name():
    both = joined(run([LINEAR]), run([CAPPED]), coords="minimal", compat="override")
    assert_same_rows(jcran.summarize(both.isel(size=1)), run([CAPPED]))
    axes = jcran.plot_rate_vs_cluster_size(both.isel(size=1), 60, ax=Figure().subplots())
    assert curves(axes)["my.f_2, SIC"][0].tolist() == [2]


def test_each_further_dimension_is_a_column_and_a_plot_asks_for_one_study():
    grid = joined(*[joined(run(drops=n), run(drops=n, users=3)) for n in (18, 17)], along="drops")
    grid = grid.assign_coords(drops=[18, 17])
    assert list(jcran.summarize(grid))[:4] == ["study", "swept_drops", "size", "scheme"]
    with pytest.raises(ValueError, match="several studies, along drops and size: choose one"):
        jcran.plot_rate_cdf(grid, 60)


def test_drops_with_different_users_are_refused():
    with pytest.raises(ValueError, match="join such runs along a new dimension"):
        jcran.summarize(joined(run(), run(users=3), along="drop"))


def test_a_merged_sweep_gives_the_table_of_its_jobs(tmp_path):
    jobs = {
        ("log", 4): run([Scheme(utility="log")], drops=17, users=4, stations=2),
        ("sum", 4): run([SIC], users=4),
        ("sum", 5): run([SIC]),
    }
    for number, ((utility, users), results) in enumerate(jobs.items()):
        (folder := tmp_path / str(number)).mkdir()
        note = {"overrides": {"utility": utility, "scenario.users": users}, "error": None}
        (folder / "job.json").write_text(json.dumps(note))
        results.attrs = {"format_version": 1, "study": "main", "config": "{}", "versions": "{}"}
        results.attrs["scheduler"] = "proportional_fair" if users == 5 else "all"
        write_dataset(results, folder / "results.nc")
    merged = jcran.merge_sweep(tmp_path)
    write_dataset(merged.results, tmp_path / "sweep.nc")
    for results in (merged.results, xr.load_dataset(tmp_path / "sweep.nc")):
        table = jcran.summarize(results)
        pd.testing.assert_frame_equal(table.drop(columns="study"), merged.summary)
        assert_same_rows(table[:2], jobs["log", 4])
    older = merged.results.drop_vars(["scheme_name", "scheduler_kind"])
    assert_same_rows(
        jcran.summarize(older)[:2].assign(scheme=table.scheme, reference=table.scheme),
        jobs["log", 4],
    )
