import known_results
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jcran import Scheme
from jcran.report import export
from jcran.report.summary import summary_of
from jcran.report.terminal import as_text


def results_of(rates, status=0):
    return known_results.results_of([Scheme(), Scheme("separate")], [120], rates, status)


RATES = np.random.default_rng(0).uniform(1, 9, (1, 1, 20, 4)) * np.random.default_rng(1).uniform(
    1, 1.02, (2, 1, 20, 1)
)


def test_gains_are_paired_by_drop():
    cells = RATES.sum(3)[:, 0] / 2
    row = summary_of(results_of(RATES)).iloc[1]
    assert_allclose(
        [row.gain_low_mbps, row.gain_high_mbps],
        known_results.student_and_hall(cells[1] - cells[0])[1:],
    )
    assert_allclose(
        [row.cell_rate_mbps, row.user_p5_mbps, row.user_p50_mbps],
        [cells[1].mean(), *np.percentile(RATES[1], [5, 50])],
    )


def test_few_drops_give_only_the_cell_rate_an_interval_and_the_text_says_why():
    summary = summary_of(results_of(RATES[:, :, :4]))
    assert_allclose(
        summary.loc[1, ["cell_rate_mbps", "cell_rate_low_mbps", "cell_rate_high_mbps"]].tolist(),
        known_results.student_and_hall(RATES[1, 0, :4].sum(1) / 2),
    )
    assert summary.filter(regex="(gain|geomean|least_rate)_(low|high)").loc[1].isna().all()
    assert summary.gain_low_mbps[0] == summary.gain_high_mbps[0] == 0
    assert f"{summary.gain_mbps[1]:+.2f} (?)" in as_text(summary) and "?: too few" in as_text(
        summary
    )
    assert "?" not in as_text(summary_of(results_of(RATES)))


def test_a_rates_interval_stops_at_zero_and_a_gains_does_not():
    rates = np.ones((2, 1, 16, 1)) * np.array([90.0, 1]).reshape(2, 1, 1, 1)
    rates[1, 0, 0] = 100
    row = summary_of(results_of(rates)).iloc[1]
    assert row.cell_rate_low_mbps == row.geomean_low_mbps == row.least_rate_low_mbps == 0
    assert row.gain_low_mbps < row.gain_mbps < 0


def test_failed_and_unconverged_drops_are_counted_and_shown():
    summary = summary_of(results_of(RATES, np.array([2, 1, 1] + [0] * 17)))
    assert (summary.failed[0], summary.unconverged[0], summary.drops[0]) == (1, 2, 20)
    assert summary.cell_rate_mbps[0] == pytest.approx(RATES[0, 0, 1:].sum(1).mean() / 2)
    assert "2/20" in as_text(summary) and "failed drops have no rates" in as_text(summary)


def test_text_in_a_csv_stays_text(tmp_path):
    export.write_csv(pd.DataFrame({"name": ["=1+1", "a,b"], "gain": [-1.5, 2]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines() == ["name,gain", "'=1+1,-1.5", '"a,b",2']
