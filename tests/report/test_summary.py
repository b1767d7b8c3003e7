import numpy as np
import pandas as pd
import pytest
import scipy.stats
import xarray as xr
from numpy.testing import assert_allclose

from jcran import Scheme
from jcran.paper import claims
from jcran.report import export
from jcran.report.summary import as_text, summary_of


def results_of(rates, status=0, schemes=("first", "second")):
    axes = "scheme", "fronthaul_mbps", "drop"
    blank, drops = np.zeros(rates.shape[:3]), rates.shape[2]
    return xr.Dataset(
        {
            "rate_mbps": ((*axes, "user"), rates),
            "status": (axes, blank + status),
            "iterations": (axes, blank),
            "overload_mbps": (axes, blank),
        },
        {
            "scheme": list(schemes),
            "fronthaul_mbps": [120.0],
            "station": [0, 1],
            "realisation": ("drop", np.arange(drops)),
            "cluster_size": ("scheme", [1, 1]),
        },
    )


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


@pytest.mark.parametrize(
    ("factor", "status", "expected"),
    [(1.3, 0, "agrees"), (1.05, 0, "differs"), (1.3, [2] + [0] * 9, "unclear")],
)
def test_a_claim_is_measured_from_the_rates(factor, status, expected):
    names = Scheme(receiver="mmse").name, Scheme(receiver="sic").name
    results = results_of(RATES[:1] * np.array([1, factor])[:, None, None, None], status, names)
    row = claims.compare({"single_cluster": results}).iloc[0]
    assert row.claim.startswith("SIC clearly beats") and row.verdict == expected
    assert expected == "unclear" or row.measured == pytest.approx(100 * (factor - 1))


def test_text_in_a_csv_stays_text(tmp_path):
    export.write_csv(pd.DataFrame({"name": ["=1+1", "a,b"], "gain": [-1.5, 2]}), tmp_path / "t.csv")
    assert (tmp_path / "t.csv").read_text().splitlines() == ["name,gain", "'=1+1,-1.5", '"a,b",2']
