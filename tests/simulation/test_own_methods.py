"""A user's own function in a study."""

import dataclasses
from functools import partial

import numpy as np
import pytest
import toy_methods
import xarray as xr
from helpers import NETWORK
from kernels import slow
from numpy.testing import assert_allclose
from toy_methods import first_antenna, first_antenna_in_jax, heaviest_user

import jcran
from jcran import Scheduler, Scheme, Study
from jcran.simulation.pacing import Pacer
from jcran.simulation.plan import make_plan


def test_it_is_paired_with_the_built_in_methods_on_the_same_drops():
    schemes = [Scheme(), Scheme(first_antenna), Scheme(first_antenna_in_jax)]
    results = jcran.simulate(Study(NETWORK, schemes, [60, 200], drops=3))
    problem = jcran.draw_problem(NETWORK, [60, 200], 3)
    beamformers = np.sqrt(problem.power)[..., None, None] * np.eye(2, 1)[None, None, None]
    expected = (
        10 * jcran.evaluate(problem, beamformers, jcran.fill_links(problem, beamformers)).rates
    )
    assert results.method.values.tolist() == ["sca", "first_antenna", "first_antenna_in_jax"]
    for scheme in schemes[1:]:
        assert_allclose(results.rate_mbps.sel(scheme=scheme.name), expected, rtol=1e-9)
    gains = (expected - results.rate_mbps.values[0]).sum(-1).mean(-1) / 3
    assert_allclose(jcran.summarize(results).gain_mbps[2:4], gains)


@pytest.mark.parametrize(
    ("scheduler", "choices", "precision"),
    [
        (
            Scheduler("round_robin", users_per_slot=1),
            {"clustering": "disjoint", "cluster_size": 2},
            "float64",
        ),
        slow(Scheduler("proportional_fair", slots=2), {"split": "fixed"}, "float32"),
    ],
)
def test_host_code_and_jax_code_give_the_same_results(scheduler, choices, precision):
    schemes = [Scheme(method, **choices) for method in (first_antenna, first_antenna_in_jax)]
    study = Study(
        NETWORK, schemes, 60, scheduler=scheduler, drops=2, precision=precision, save_designs=True
    )
    results = jcran.simulate(study).drop_vars(["scheme", "method"])
    assert not results.status.any() and (results.rate_mbps > 0).all()
    xr.testing.assert_allclose(results.isel(scheme=0), results.isel(scheme=1), rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("clustering", "alone"), [("disjoint", True), ("disjoint_network", False)])
def test_only_disjoint_clusters_are_designed_alone(clustering, alone):
    links = []

    def method(problem):
        links.append(problem.channel.any((2, 3)))
        return first_antenna(problem, "single_user")

    scheme = Scheme(method, clustering=clustering, cluster_size=2)
    jcran.simulate(Study(NETWORK, scheme, drops=1))
    clusters = jcran.draw_problem(NETWORK, 120, 1, clustering=clustering, cluster_size=2).clusters
    assert (links[-1] == (clusters[0].T | (not alone))).all() and not clusters.all()


def test_a_fixed_split_gives_each_link_its_mean_load_under_a_shared_budget():
    def method(problem):
        if problem.total_capacity is not None:
            capacity = problem.total_capacity * np.array([1, 2, 3]) / 6
            problem = dataclasses.replace(problem, capacity=capacity, total_capacity=None)
        return first_antenna(problem, "single_user")

    study = Study(NETWORK, Scheme(method, split="fixed"), 60, drops=2, training_drops=2)
    assert_allclose(jcran.simulate(study).load_mbps[0, 0], [[30, 60, 90]] * 2)


def test_proportional_fairness_gives_it_each_slots_weights():
    scheduler = Scheduler("proportional_fair", slots=6)
    results = jcran.simulate(Study(NETWORK, [Scheme(heaviest_user)], drops=2, scheduler=scheduler))
    assert (results.rate_mbps > 0.01).all()  # each of the six users had its turn


def test_an_infeasible_design_is_counted_as_failed_and_ends_its_drop():
    def sometimes(problem):
        assert np.isfinite(problem.weights).all()
        bad = np.allclose(problem.channel, second, rtol=1e-9, atol=0)
        return (toy_methods.overloading if bad else heaviest_user)(problem)

    second = jcran.draw_problem(NETWORK, 120, 2).channel[1]
    study = Study(
        NETWORK, [Scheme(sometimes)], drops=3, scheduler=Scheduler("proportional_fair", slots=6)
    )
    with pytest.warns(jcran.InputWarning, match="1 of 3 .* drop 1 is infeasible, .* Mbps over"):
        results = jcran.simulate(study)
    assert results.status.values.ravel().tolist() == [0, 2, 0]
    assert jcran.summarize(results).failed[0] == 1


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (first_antenna, r"method/single_user/sic gives the stored drops other rates"),
        (first_antenna_in_jax, r"code_hash.method/single_user/sic was \w+, and is now"),
    ],
)
def test_it_resumes_unless_it_has_changed(function, message, tmp_path):
    def study(share, drops):
        def method(problem):
            return function(problem, "single_user", share)

        return Study(NETWORK, [Scheme(method)], drops=drops)

    jcran.simulate(study(0.5, 2), tmp_path)
    stored = {path: path.stat().st_mtime_ns for path in tmp_path.glob("chunks/main/*")}
    xr.testing.assert_equal(jcran.simulate(study(0.5, 3), tmp_path), jcran.simulate(study(0.5, 3)))
    assert stored and all(path.stat().st_mtime_ns == time for path, time in stored.items())
    with pytest.raises(ValueError, match=message):
        jcran.simulate(study(0.6, 4), tmp_path)


def test_functions_of_one_name_stay_apart_and_none_takes_a_built_in_name():
    def sca(problem):
        return first_antenna(problem, "single_user")

    @dataclasses.dataclass
    class Unhashable:
        def __call__(self, problem):
            return sca(problem)

    methods = [lambda p: sca(p), lambda p: first_antenna(p, "single_user", 0.01), sca, sca]
    methods += [partial(first_antenna, share=0.5), Unhashable()]
    results = jcran.simulate(Study(NETWORK, list(map(Scheme, methods)), drops=1))
    names = ["lambda#1", "lambda#2", "own.sca", "first_antenna(share=0.5)", "Unhashable"]
    assert results.method.values.tolist() == names
    totals = results.rate_mbps.sum("user").values.ravel()
    assert totals[0] == totals[2] == totals[4] > totals[3] > totals[1]


def test_the_solvers_settings_are_said_to_have_no_effect():
    study = Study(NETWORK, [Scheme(first_antenna)], drops=1, solver=jcran.Solver(tolerance=0.1))
    with pytest.warns(jcran.InputWarning, match="solver.tolerance has no effect"):
        jcran.simulate(study)


def test_the_first_chunk_is_small_since_its_speed_is_unknown():
    ours, own = (
        Pacer(make_plan(Study(NETWORK, [Scheme(m)])), 1000) for m in ("sca", first_antenna)
    )
    assert own.size * 20 < ours.size
