"""What the command stores and plots, against `solve` on the same drops."""

import numpy as np
import pandas as pd
import pytest
from helpers import NETWORK, TINY, assert_stores, run
from known_results import bars, curves, saved_figures
from numpy.testing import assert_allclose

import jcran


@pytest.mark.slow
def test_stored_and_plotted_values_are_those_of_solve(tmp_path):
    arguments = ["receiver=[mmse,sic]", "fronthaul_mbps=[60,200]", "solver.history=true"]
    with saved_figures() as figures:
        run(
            tmp_path, *TINY, *arguments, "solver.max_iterations=12", "hydra.run.dir=.", figures=True
        )
    results, problem = jcran.load_results(tmp_path), jcran.draw_problem(NETWORK, [60, 200], 6)
    for receiver, label in (("mmse", "Linear"), ("sic", "SIC")):
        solution = jcran.solve(problem, receiver=receiver, max_iterations=12, history=True)
        stored = results.sel(scheme=f"sca/single_user/{receiver}")
        assert solution.prices.min() > 0
        assert_stores(stored, solution, rtol=1e-6, atol=1e-6)

        cell_rates = 10 * solution.objective.mean(1) / 3
        assert_allclose(bars(figures["rate_vs_fronthaul"].axes[0])[label], cell_rates)
        for panel, one in enumerate(solution):
            rate, share = curves(figures["cdf"].axes[panel])[label]
            rates = stored.rate_mbps.values[panel]
            rates = rates * (rates >= 1e-4 * rates.mean(1, keepdims=True))  # the silent have none
            below = (rates.reshape(-1, 1) <= rate[None, 1:]).mean(0)
            assert_allclose(share[1:], below)
            _, objective = curves(figures["convergence"].axes[panel])[label]
            assert_allclose(objective, 10 * one.history.mean(0) / 3)
    pd.testing.assert_frame_equal(
        jcran.summarize(results), pd.read_csv(tmp_path / "summary.csv"), check_dtype=False
    )
    assert (tmp_path / "convergence.pdf").exists()


def test_a_sweeps_figure_shows_each_jobs_cell_rate(tmp_path):
    with saved_figures() as figures:
        run(
            tmp_path,
            "-m",
            *TINY,
            "scenario.power_dbm=23,3,13",
            "hydra.sweep.dir=sweep",
            figures=True,
        )
    jobs = [jcran.load_results(tmp_path / f"sweep/{job}").rate_mbps.values for job in (1, 2, 0)]
    (drawn,) = curves(figures["sweep"].axes[0]).values()
    assert_allclose(drawn, [[3, 13, 23], np.sum(jobs, -1).mean(-1).ravel() / 3])
