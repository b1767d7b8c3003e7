"""Studies with pilots and several fading draws, against the same steps taken by hand."""

import dataclasses
import types

import numpy as np
import oracle
import pytest
import toy_methods
from helpers import run
from kernels import slow
from known_results import student_and_hall
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran import Scheduler, Scheme, Solver, Study
from jcran.simulation import ergodic

SCENARIO = jcran.CellFree(
    stations=6, users=4, bs_antennas=2, side_m=300, pilot_length=2, coherence_length=10
)
DCC = {"receiver": "mmse", "clustering": "dcc"}
ASCENT = Solver(effort=0)


def drawn(scenario=SCENARIO, drops=3, **options):
    return jcran.draw_problem(scenario, 100, drops, **{"clustering": "dcc"} | options)


@pytest.mark.slow
def test_each_kind_of_knowledge_has_its_rates_and_the_design_that_knows_the_error_wins():
    schemes = [Scheme(**DCC, csi=csi) for csi in ("ignore_error", "estimated", "perfect")]
    solver = Solver(effort=0, history=True)
    study = Study(SCENARIO, schemes, 100, solver=solver, drops=24, upper_bound=True)
    results = jcran.simulate(study).squeeze("fronthaul_mbps")
    assert results.scheme.values.tolist() == [
        f"sca/single_user/mmse/dcc{name}" for name in ("/ignore_error", "", "/perfect")
    ]
    estimated, true = drawn(drops=24), drawn(drops=24, csi="perfect")
    assert_array_equal(estimated.clusters, true.clusters)
    naive, aware, perfect = (
        jcran.solve(problem, receiver="mmse", effort=0)
        for problem in (dataclasses.replace(estimated, channel_error=None), estimated, true)
    )
    quantizers = jcran.fill_links(estimated, naive.beamformers, naive.quantizers)
    scored = jcran.evaluate(estimated, naive.beamformers, quantizers, receiver="mmse")
    expected = [16 * scored.rates, 16 * aware.rates, 20 * perfect.rates]
    assert_allclose(results.rate_mbps, expected, atol=0.02)
    assert_allclose(results.load_mbps, 100, rtol=1e-6)
    assert_allclose(results.price[1], 0.8 * aware.prices, atol=1e-3)
    assert_allclose(results.history_mbps[..., -1], results.rate_mbps.sum("user"), rtol=1e-6)
    bounds = [16 * jcran.upper_bound(estimated)] * 2 + [20 * jcran.upper_bound(true)]
    assert_allclose(results.bound_mbps, bounds, rtol=1e-6)
    table = jcran.summarize(results)
    gains = (results.rate_mbps[1] - results.rate_mbps[0]).sum("user")
    assert (gains > 0).all() and 0 < table.gain_mbps[1] < table.gain_mbps[2]


@pytest.mark.parametrize(
    "scheme",
    [
        slow(Scheme("baseline", receiver="mmse")),
        slow(Scheme("separate", "wyner_ziv")),
        slow(Scheme(split="adaptive")),
        Scheme(toy_methods.first_antenna_in_jax),
        Scheme(toy_methods.first_antenna),
    ],
    ids=["baseline", "wyner_ziv", "adaptive", "compiled", "on_host"],
)
def test_any_method_may_ignore_the_error_and_is_still_scored_under_it(scheme):
    scheme = dataclasses.replace(scheme, csi="ignore_error")
    solver = ASCENT if scheme.method_row.solver_keys else Solver()
    scenario = dataclasses.replace(SCENARIO, user_antennas=2, pilot_length=4, coherence_length=20)
    study = Study(scenario, scheme, 100, solver=solver, drops=1, save_designs=True)
    case = jcran.simulate(study).isel({"scheme": 0, "fronthaul_mbps": 0, "drop": 0, "slot": 0})
    found = types.SimpleNamespace(
        **{name: case[name].values @ [1, 1j] for name in ("beamformers", "quantizers")},
        **{name: case[name].values for name in ("decoding_order", "decompression_order")},
    )
    problem = drawn(scenario, 1, clustering="none")[0]
    if scheme.method == "baseline":
        as_if_exact = dataclasses.replace(problem, channel_error=None)
        serving = jcran.solve(as_if_exact, "baseline", receiver="mmse", effort=0).serving
        problem = dataclasses.replace(problem, clusters=serving[:, None] == np.arange(6))
        found.quantizers = np.tile(1e12 * np.eye(2), (6, 1, 1))
    rates, loads = oracle.score(problem, found, scheme.compression, scheme.receiver)
    if scheme.method == "baseline":
        offered = rates @ problem.clusters
        loads = np.minimum(offered, 5)
        rates *= problem.clusters @ (loads / np.maximum(offered, 1e-300))
    elif scheme.split == "adaptive":
        assert loads.sum() == pytest.approx(30) and np.ptp(loads) > 1
    else:
        assert_allclose(loads, 5, atol=1e-6)
    assert_allclose(case.rate_mbps, 16 * rates, atol=1e-5)
    assert_allclose(case.load_mbps, 20 * loads, atol=1e-5)


def test_a_drop_is_a_placement_with_its_mean_rates_over_the_draws(monkeypatch):
    """Pilots take a fifth of the 20 MHz, unless the channel is known."""
    monkeypatch.setattr(ergodic, "_LEAST_SAMPLES_AT_ONCE", 4)
    scenario, method = dataclasses.replace(SCENARIO, fading_draws=5), toy_methods.every_antenna
    schemes = [Scheme(method, **DCC, csi=csi) for csi in ("estimated", "perfect")]
    results = jcran.simulate(
        Study(scenario, schemes, 100, None, Scheduler(weight_spread=0.5), drops=3)
    )
    weights = [
        np.exp(0.5 * np.random.default_rng([0, i]).standard_normal((1, 4))) for i in range(3)
    ]
    for index, (csi, mhz) in enumerate({"estimated": 16, "perfect": 20}.items()):
        problem = dataclasses.replace(drawn(scenario, csi=csi), weights=weights)
        solution = jcran.solve(problem, method, receiver="mmse")
        assert_allclose(results.rate_mbps[index, 0], mhz * solution.rates.mean(1), atol=1e-3)
        assert_allclose(results.price[index, 0], mhz / 20 * solution.prices.mean(1), atol=1e-4)
    cell_rates, row = 20 * solution.rates.mean(1).sum(1) / 6, jcran.summarize(results).iloc[1]
    ends = row.cell_rate_low_mbps, row.cell_rate_high_mbps
    assert ends == pytest.approx(np.maximum(student_and_hall(cell_rates)[1:], 0), rel=1e-3)


def test_one_failed_draw_fails_its_drop():
    def by_draw(*values):
        return np.array(values).reshape(1, -1, 1, 1)

    first = {
        "status": by_draw(0, 2),
        "rate_mbps": by_draw(1, np.nan),
        "share": np.ones((1, 2, 1, 1, 1)),
    }
    second = {"status": by_draw(1), "rate_mbps": by_draw(3.0), "share": np.ones((1, 1, 1, 1, 1))}
    rows = ergodic.over_draws([first, second])
    assert rows["status"].item() == 2 and np.isnan(rows["rate_mbps"].item())
    assert_allclose(rows["share"].ravel(), [1 / 3] * 3)


@pytest.mark.parametrize(
    "scheduler",
    [Scheduler("round_robin", users_per_slot=1), Scheduler("time_shared", designs=4, rounds=4)],
    ids=lambda scheduler: scheduler.kind,
)
@pytest.mark.slow
def test_a_schedulers_slots_are_scored_under_their_senders_errors(scheduler):
    network = jcran.Network(sites=1, cooperating_sites=1, users_per_cell=2, pilot_length=4)
    scheme = Scheme(**DCC, csi="ignore_error", utility="log" if scheduler.rounds else "sum")
    study = Study(network, scheme, 100, None, scheduler, ASCENT, drops=1, save_designs=True)
    case = jcran.simulate(study).isel({"scheme": 0, "fronthaul_mbps": 0, "drop": 0})
    problem, expected = drawn(network, 1)[0], np.zeros(6)
    for slot in (case.isel(slot=index) for index in range(case.sizes["slot"])):
        beamformers = np.zeros((6, 2, 1), complex)
        beamformers[slot.scheduled] = slot.beamformers.values @ [1, 1j]
        scored = jcran.evaluate(
            problem, beamformers, slot.quantizers.values @ [1, 1j], receiver="mmse"
        )
        assert scored.feasible
        expected += float(slot.get("share", 0.5)) * scored.rates
    assert_allclose(case.rate_mbps, 9.8 * expected, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["clustering=dcc", "receiver=mmse"], "set scenario.pilot_length"),
        (["scenario=cell_free", "receiver=sic"], "overlapping clusters need receiver mmse"),
        (
            ["scenario=cell_free", "clustering=disjoint", "cluster_size=2"],
            "a random scenario.placement lacks",
        ),
        (["scenario=cell_free", "scheduler=round_robin"], "a user for each of the 100 cells"),
        (["scenario.sites_file=none.csv"], "scenario.sites_file none.csv: No such file"),
    ],
)
def test_the_command_names_what_does_not_go_together(arguments, message, tmp_path):
    assert message in run(tmp_path, *arguments, succeeds=False).stderr


@pytest.mark.slow
def test_the_cell_free_experiment_draws_its_figures(tmp_path):
    small = ["scenario.stations=6", "scenario.users=4", "scenario.bs_antennas=2", "drops=2"]
    small += ["scenario.pilot_length=2", "scenario.fading_draws=8", "fronthaul_mbps=[50,400]"]
    schemes = ["method=sca", "csi=[perfect,estimated]", "utility=[sum,min]"]
    run(tmp_path, "experiment=cell_free", *small, *schemes, "hydra.run.dir=run", figures=True)
    rates = jcran.load_results(tmp_path / "run").rate_mbps.set_index(scheme=["utility", "csi"])
    assert (rates.sel(csi="perfect").sum("user") > rates.sel(csi="estimated").sum("user")).all()
    assert (rates.sel(utility="min").min("user") > rates.sel(utility="sum").min("user")).all()
    assert all((tmp_path / f"run/{name}.pdf").exists() for name in ("cdf", "rate_vs_fronthaul"))


@pytest.mark.slow
def test_the_cell_free_scenario_brings_its_clusters(tmp_path):
    small = ["scenario.stations=6", "scenario.users=4", "scenario.bs_antennas=2", "drops=2"]
    run(tmp_path, "scenario=cell_free", *small, "solver.effort=0", "hydra.run.dir=run")
    assert jcran.load_results(tmp_path / "run").scheme.values.tolist() == [Scheme(**DCC).name]
