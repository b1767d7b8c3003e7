"""Fig. 12 and its table, on made-up studies."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from known_results import results_of, saved_figures, student_and_hall
from numpy.testing import assert_allclose

from jcran import Scheme
from jcran.paper import report
from jcran.paper.experiment import Paper
from jcran.report.style import figure_style
from jcran.report.summary import summary_of

STUDIES = {"single_cluster": "sum", "search": "sum", "time_shared": "log"}
# By study, for separate and joint, each linear and SIC.
MEANS = np.array([[1.6, 3.2, 2.0, 4.8], [2.0, 3.4, 2.2, 4.9], [2.4, 3.6, 2.5, 5.0]])
RNG = np.random.default_rng(0)
RATES = MEANS[..., None, None, None] * RNG.lognormal(0, 0.5, (2, 17, 5))
RATES *= RNG.lognormal(0, 0.03, RATES.shape)
GEOMEANS = scipy.stats.gmean(RATES, axis=-1)
KEYS = ["fronthaul_mbps", "study", "scheme", "reference_study", "reference"]


def written(directory, rates=RATES, status=(0, 0, 0), capacities=(200, 60, 200)):
    studies = {
        name: results_of(
            [
                Scheme(method, receiver=receiver, utility=utility)
                for method in ("separate", "sca")
                for receiver in ("mmse", "sic")
            ],
            [60, 200],
            own,
            own_status,
        )
        for (name, utility), own, own_status in zip(STUDIES.items(), rates, status, strict=True)
    }
    studies["time_shared"]["gap"] = studies["time_shared"].iterations + 0.004
    summaries = {name: summary_of(results) for name, results in studies.items()}
    with saved_figures() as figures, figure_style():
        paper = Paper(figures=(12,), search_fronthaul_mbps=capacities)
        report.write(studies, summaries, directory, paper)
    return figures["fig12"], pd.read_csv(directory / "fig12.csv").set_index(KEYS).sort_index()


def jackknifed(new, old):
    drops = len(new)
    percent = 100 * (new.sum() / old.sum() - 1)
    pseudo = drops * percent - (drops - 1) * 100 * ((new.sum() - new) / (old.sum() - old) - 1)
    return student_and_hall(pseudo - pseudo.mean() + percent)


def numbers(row):
    return row[["geomean_percent", "low_percent", "high_percent"]].to_numpy(float)


def test_the_figure_and_its_table_hold_the_means_gains_and_leads(tmp_path):
    figure, table = written(tmp_path)
    assert table.kind.value_counts().to_dict() == {"gain": 24, "lead": 24}
    gain = table.loc[60, "time_shared", "sca/single_user/mmse/log", "search"].iloc[0]
    assert_allclose(numbers(gain), jackknifed(GEOMEANS[2, 2, 0], GEOMEANS[1, 2, 0]), rtol=1e-6)
    lead = table.loc[200, "search", "sca/single_user/sic", "search", "separate/single_user/sic"]
    assert_allclose(numbers(lead), jackknifed(GEOMEANS[1, 3, 1], GEOMEANS[1, 1, 1]), rtol=1e-6)

    for row, (left, right) in enumerate(np.reshape(figure.axes, (2, 2))):
        means = GEOMEANS[:, :, row].mean(-1)
        assert_allclose([bars.datavalues for bars in left.containers], means)
        assert_allclose(
            left.collections[2].get_segments()[3][:, 1],
            student_and_hall(GEOMEANS[2, 3, row])[1:],
        )
        gains = 100 * (means[1:] / means[0] - 1)
        assert [text.get_text() for text in left.texts] == [f"{g:z.0f}" for g in gains.ravel()]
        leads = 100 * (means[:, [1, 3, 2, 3]] / means[:, [0, 2, 0, 1]] - 1)
        assert_allclose([bars.datavalues for bars in right.containers], leads)
    assert [" ".join(label.get_text().split()) for label in right.get_xticklabels()] == [
        "SIC over linear (separate)",
        "SIC over linear (joint)",
        "Joint over separate (linear)",
        "Joint over separate (SIC)",
    ]
    assert left.get_title() == "200 Mbps of fronthaul per cell\nlargest gap 0.40 %"


def test_a_failed_drop_is_counted_and_left_out_of_both_sides(tmp_path):
    figure, table = written(
        tmp_path, status=(0, [2] + [0] * 16, [1, 1] + [0] * 15), capacities=[60]
    )
    gain = table.loc[60, "search", "sca/single_user/sic", "single_cluster", "sca/single_user/sic"]
    expected = jackknifed(GEOMEANS[1, 3, 0, 1:], GEOMEANS[0, 3, 0, 1:])
    assert_allclose(numbers(gain), expected, rtol=1e-6)
    assert gain.failed == 1
    gain = table.loc[60, "time_shared", "sca/single_user/sic/log", "search", "sca/single_user/sic"]
    expected = jackknifed(GEOMEANS[2, 3, 0, 1:], GEOMEANS[1, 3, 0, 1:])
    assert_allclose(numbers(gain), expected, rtol=1e-6)
    assert "8 of 204 drops unconverged, 4 of 204 drops failed" in figure.axes[0].get_title()


@pytest.mark.parametrize(("factor", "status"), [(0, 0), (1, 2)])
def test_a_study_without_rates_still_gives_a_figure(tmp_path, factor, status):
    rates = RATES * np.reshape([factor, 1, 1], (3, 1, 1, 1, 1))
    _, table = written(tmp_path, rates, (status, 0, 0), [60])
    defined = table.index.get_level_values("reference_study") != "single_cluster"
    assert (np.isfinite(table.geomean_percent) == defined).all()
