"""Real quantizers in studies, and the experiment that compares them."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from helpers import NETWORK, TINY, run
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jcran
from jcran import Scheme, Solver, Study


@pytest.mark.slow
def test_a_study_solves_and_stores_what_solve_does():
    options = {"quantizer": "lloyd_max", "max_dimensions": 1}
    schemes = [Scheme(transform="per_antenna"), Scheme(**options), Scheme("baseline", **options)]
    study = Study(NETWORK, schemes, 70, solver=Solver(effort=0), drops=2, save_designs=True)
    with pytest.warns(jcran.InputWarning, match="transform has no effect.*quantizer is ideal"):
        results = jcran.simulate(study)
    names = ["sca/single_user/sic", "sca/single_user/sic/lloyd_max/dimensions_1", "baseline/sic"]
    assert results.scheme.values.tolist() == names
    assert results.max_dimensions.values.tolist() == [0, 1, 0]
    found = jcran.solve(jcran.draw_problem(NETWORK, 70, 2), effort=0, **options)
    assert_allclose(results.rate_mbps[1, 0], 10 * found.rates, atol=1e-6)
    assert_allclose(results.bits[1, 0, :, 0], np.broadcast_to([3, 0], (2, 3, 2)))
    assert_allclose(results.load_mbps[1], 60)
    assert results.bits[0].isnull().all()
    labels = [
        line.get_label() for line in jcran.plot_rate_cdf(results, ax=Figure().subplots()).lines
    ]
    assert labels[:2] == ["Joint, ideal", "Joint, Lloyd-Max, at most 1 dimension"]


def test_a_study_stores_the_bits_and_the_rates_of_its_designs():
    options = {"method": "separate", "quantizer": "bfp"}
    study = Study(
        NETWORK, Scheme(**options), 140, solver=Solver(effort=0), drops=2, save_designs=True
    )
    results, problem = jcran.simulate(study), jcran.draw_problem(NETWORK, 140, 2)
    assert_allclose(results.bits, 3 + 1 / 3)
    assert_allclose(results.load_mbps, 40 * (3 + 1 / 3))
    design = (results[name][0, 0, :, 0].values @ [1, 1j] for name in ("beamformers", "quantizers"))
    order = results.decoding_order[0, 0, :, 0].values
    scored = jcran.evaluate(problem, *design, quantizer="bfp", decoding_order=order)
    assert_allclose(results.rate_mbps[0, 0], 10 * scored.rates, atol=1e-6)


@pytest.mark.slow
def test_a_design_that_ignores_the_error_keeps_its_bits():
    schemes = [Scheme(quantizer="bfp", csi=csi) for csi in ("estimated", "ignore_error")]
    network = dataclasses.replace(NETWORK, pilot_length=4)
    results = jcran.simulate(Study(network, schemes, 180, solver=Solver(effort=0), drops=4))
    assert not results.status.any()
    assert_allclose(results.load_mbps, 40 * (4 + 1 / 3))
    aware, unaware = results.rate_mbps.sum("user").mean("drop").values
    assert aware > unaware > 0


@pytest.mark.slow
def test_the_experiment_finds_the_fronthaul_that_reaches_the_reference(tmp_path):
    tiny = [*TINY[:2], "drops=6", "solver.effort=0", "hydra.run.dir=.", "mantissa_bits=7"]
    printed = run(tmp_path, "experiment=quantizers", *tiny, "quantizer=[uniform,bfp]").stdout
    assert "warning" not in printed and "2 % below 7-bit block floating point" in printed
    results = jcran.load_results(tmp_path)
    rates = (results.rate_mbps.sum("user", skipna=False) / 3).mean("drop")
    _, bfp, plain = (each.dropna("fronthaul_mbps") for each in rates)
    assert_allclose(bfp.fronthaul_mbps, 10 * 2 * 8 * (3 * np.arange(1, 8) + 1) / 12)
    assert_allclose(plain.fronthaul_mbps, 40 * np.arange(1, 8))
    assert_allclose(
        results.load_mbps.mean(["drop", "station"]).fillna(0),
        rates.notnull() * rates.fronthaul_mbps,
    )
    needed = pd.read_csv(tmp_path / "needed.csv")
    expected, target = needed.fronthaul_mbps.to_numpy(), 0.98 * bfp.values[-1]
    for each, mbps in zip((bfp, plain), expected[1:], strict=True):
        assert 0 <= mbps - each.fronthaul_mbps[each >= target][0] < 0.01
    keys = {"solver": Solver(effort=0, tolerance=1e-4), "drops": 6}
    around = Study(NETWORK, Scheme(quantizer="uniform"), [expected[0] - 20, expected[0]], **keys)
    short, enough = jcran.simulate(around).rate_mbps.sum("user").mean("drop").values[0] / 3
    assert short < target <= enough == pytest.approx(needed.reached_mbps[0])
    assert_allclose(needed.saving_percent, 100 * (1 - expected / 293.34), 1e-5)
    assert (needed.low_mbps <= expected).all() and (expected <= needed.high_mbps).all()
    assert expected[0] < expected[1]
    pair = results.isel(scheme=[0, 2]).assign_coords(quantizer=("scheme", ["uniform"] * 2))
    lines = jcran.plot_rate_cdf(pair, 40, ax=Figure().subplots()).lines
    assert [line.get_label() for line in lines] == ["Uniform", "On each antenna"]
    (tmp_path / "needed.csv").unlink()
    run(tmp_path, "redraw=.")
    assert pd.read_csv(tmp_path / "needed.csv").equals(needed)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["experiment=quantizers", "quantizer=ideal"], "needs a scheme with quantizer bfp"),
        (["experiment=quantizers", "scenario.picos_per_site=1"], "set split=equal"),
        (["experiment=quantizers", "mantissa_bits=17"], "mantissa_bits must be at most 16"),
        (["quantizer=uniform", "compression=wyner_ziv"], "use compression single_user"),
    ],
)
def test_the_command_refuses_with_the_cause(tmp_path, arguments, message):
    assert message in run(tmp_path, *arguments, succeeds=False).stderr
