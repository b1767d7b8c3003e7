"""Subbands in a study: generated or from a file, shared or alone."""

import dataclasses

import numpy as np
import oracle
import pytest
import toy_methods
from helpers import CLOSED_FORM, NETWORK, TINY, assert_stores, run
from kernels import slow
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran import Scheme, Study

WIDE = dataclasses.replace(NETWORK, subbands=4)


def test_subbands_have_the_correlation_of_an_exponential_delay_profile():
    network = dataclasses.replace(NETWORK, subbands=16, fading_draws=600, delay_spread_ns=200)
    channel = jcran.draw_problem(network, 60, 1).channel[0]
    channel = channel / np.sqrt((abs(channel) ** 2).mean((0, 1, 4, 5), keepdims=True))
    found = (channel * channel[:, :1].conj()).mean((0, 2, 3, 4, 5))
    # The endless line of taps 50 ns apart, whose RMS delay spread is found by bisection.
    delays_ns, ends = 50 * np.arange(2000), [0, 1]
    for _ in range(50):
        powers = (1 - (decay := np.mean(ends))) * decay ** np.arange(2000)
        ends[int(powers @ delays_ns**2 - (powers @ delays_ns) ** 2 > 200**2)] = decay
    apart_ghz = np.arange(16) * 0.01 / 16
    assert_allclose(found, np.exp(-2j * np.pi * np.outer(apart_ghz, delays_ns)) @ powers, atol=0.02)
    assert_allclose(
        found, (1 - decay) / (1 - decay * np.exp(-1j * np.pi * np.arange(16) / 16)), atol=0.02
    )


def test_subbands_keep_the_gains_and_without_a_delay_spread_are_equal():
    flat, wide = (
        jcran.draw_problem(dataclasses.replace(NETWORK, fading_draws=600, **keys), 60, 1).channel
        for keys in ({}, {"subbands": 16, "delay_spread_ns": 0})
    )
    assert_allclose(wide[:, :, 0], wide[:, :, 9])
    gains = ((abs(each) ** 2).mean((0, 1, 4, 5)) for each in (flat, wide[:, :, 0]))
    assert_allclose(*gains, rtol=0.12)


@pytest.mark.parametrize("method", [toy_methods.every_antenna, slow("sca")])
def test_a_study_stores_what_solve_gives_under_each_span(method):
    network = dataclasses.replace(WIDE, fading_draws=2, pilot_length=4, coherence_length=8)
    spans = ("band", "per_subband", "long_term")
    schemes = [Scheme(method, limits=each) for each in spans]
    study = Study(network, schemes, [20, 60], drops=3, save_designs=True)
    results = jcran.simulate(study).sel(fronthaul_mbps=60)
    for scheme, limits in zip(schemes, spans, strict=True):
        problem = jcran.draw_problem(network, 60, 3, limits=limits)
        found, case = jcran.solve(problem, method), results.sel(scheme=scheme.name)
        assert problem.subbands == {"band": 4, "per_subband": 1, "long_term": 8}[limits]
        assert_allclose(case.rate_mbps, 5 * found.rates.reshape(3, -1, 6).mean(1), atol=1e-6)
        loads = found.subband_fronthaul if problem.wideband else found.fronthaul
        assert_allclose(case.subband_load_mbps, 2.5 * loads.reshape(3, 2, 4, 3).mean(1), atol=1e-6)
        stored = case.beamformers.values @ [1, 1j]
        assert_allclose(stored, found.beamformers.reshape(3, 8, 6, 2, 1), atol=1e-6)
    errors = (
        problem.channel - jcran.draw_problem(network, 60, 3, limits=limits, csi="perfect").channel
    )
    assert not np.allclose(errors[:, 0], errors[:, 1], atol=0)


def sionna_file(path):
    """Two drops of seven subcarriers, of which the middle one is a DC carrier."""
    channel = 1e-5 * oracle.gaussian(np.random.default_rng(0), 2, 3, 2, 6, 2, 1, 7)
    channel[..., 3] = 0
    np.save(path, channel)
    return channel[..., 0, :].transpose(0, 5, 1, 3, 2, 4)


def test_a_files_subcarriers_are_thinned_to_the_subbands_of_one_drop(tmp_path):
    channel = sionna_file(tmp_path / "h.npy")[:, [1, 5]]
    assert_array_equal(jcran.load_channels(tmp_path / "h.npy", "sionna", subbands=2), channel)
    keys = [
        "scenario=file",
        "scenario.path=h.npy",
        "scenario.layout=sionna",
        *TINY[2:4],
        CLOSED_FORM,
    ]
    alone = run(tmp_path, *keys, "hydra.run.dir=alone").stdout
    shared = run(
        tmp_path, *keys, "scenario.subbands=2", "hydra.run.dir=shared", figures=True
    ).stdout
    assert "Each subcarrier is a drop of its own" in alone
    assert "2 of the 6 subcarriers are the subbands of one drop" in shared
    assert (tmp_path / "shared/subband_loads.png").exists()
    problem = jcran.Problem(channel, 10**2.3, 10**-9.2, 6, wideband=True)
    results = jcran.load_results(tmp_path / "shared").isel(scheme=0, fronthaul_mbps=0)
    assert_stores(results, jcran.solve(problem, toy_methods.every_antenna), rtol=1e-9)
    assert results.realisation.values.tolist() == [0, 1]
    refused = run(tmp_path, *keys, "scenario.subbands=7", succeeds=False).stderr
    assert "scenario.subbands is 7, but it has 6 subcarriers" in refused


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        ({"schemes": Scheme("baseline")}, "method baseline"),
        ({"schemes": Scheme(split="fixed")}, "split fixed"),
        ({"scheduler": jcran.Scheduler("time_shared")}, "scheduler time_shared"),
    ],
)
def test_what_cannot_share_names_the_key_that_lets_it_run(keys, named):
    with pytest.raises(ValueError, match=f"{named}.*limits=per_subband"):
        jcran.simulate(Study(WIDE, **keys))


@pytest.mark.parametrize("limits", ["per_subband", "long_term"])
def test_a_span_with_nothing_to_join_is_named(limits):
    with pytest.warns(jcran.InputWarning, match="limits has no effect"):
        jcran.draw_problem(NETWORK, 60, 1, limits=limits)


@pytest.mark.slow
def test_the_experiment_shows_that_sharing_gains(tmp_path):
    small = [*TINY[:2], "drops=4", "fronthaul_mbps=[10,40]", "upper_bound=true"]
    run(tmp_path, "experiment=wideband", *small, "hydra.run.dir=run", figures=True)
    summary = jcran.summarize(jcran.load_results(tmp_path / "run"))
    shared = ~summary.scheme.str.contains("per_subband")
    for utility, measure in (("sum", "cell_rate_mbps"), ("log", "geomean_mbps")):
        rates = summary[measure][summary.utility == utility]
        assert (rates[shared].values > rates[~shared].values).all()
    assert (summary.cell_bound_mbps >= summary.cell_rate_mbps).all()
    assert (tmp_path / "run/subband_loads.png").exists()
