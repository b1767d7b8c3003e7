import known_results
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

from jcran import Scheme
from jcran.report import export
from jcran.report.summary import summary_of
from jcran.report.terminal import as_text


def results_of(rates, status=0):
    return known_results.results_of([Scheme(), Scheme("separate")], [120], rates, status)


RATES = np.random.default_rng(0).uniform(1, 9, (1, 1, 10, 4)) * np.random.default_rng(1).uniform(
    1, 1.02, (2, 1, 10, 1)
)


def test_gains_are_paired_by_drop():
    cells = RATES.sum(3)[:, 0] / 2
    row = summary_of(results_of(RATES)).iloc[1]
    assert_allclose(
        [row.gain_low_mbps, row.gain_high_mbps],
        scipy.stats.ttest_rel(cells[1], cells[0]).confidence_interval(),
    )
    assert_allclose(
        [row.cell_rate_mbps, row.user_p5_mbps, row.user_p50_mbps],
        [cells[1].mean(), *np.percentile(RATES[1], [5, 50])],
    )


def test_failed_and_unconverged_drops_are_counted_and_shown():
    summary = summary_of(results_of(RATES, np.array([2, 1, 1] + [0] * 7)))
    assert (summary.failed[0], summary.unconverged[0], summary.drops[0]) == (1, 2, 10)
    assert summary.cell_rate_mbps[0] == pytest.approx(RATES[0, 0, 1:].sum(1).mean() / 2)
    assert "2/10" in as_text(summary) and "failed drops have no rates" in as_text(summary)


def test_text_in_a_csv_stays_text(tmp_path):
    export.write_csv(pd.DataFrame({"name": ["=1+1", "a,b"], "gain": [-1.5, 2]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines() == ["name,gain", "'=1+1,-1.5", '"a,b",2']
