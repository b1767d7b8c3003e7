"""Every claim, on made-up networks for which its number can be worked out by hand."""

from types import SimpleNamespace

import numpy as np
import pytest
from known_results import results_of
from numpy.testing import assert_allclose

from jcran import Scheme
from jcran.paper import claims
from jcran.paper.figures import TARGET_SCHEMES, clustered
from jcran.simulation.targets import Found, as_variables

USERS = np.linspace(0.5, 1.5, 11)  # so the 10th, 50th and 90th percentiles are 0.6, 1 and 1.4


def compared(study, cell_rates, capacities, users=lambda scheme: USERS, needed=None):
    """Two equal drops of 11 cells and users, so that every interval is a point."""
    rates = np.array([np.outer(each, users(scheme)) for scheme, each in cell_rates.items()])
    results = results_of(cell_rates, capacities, rates[:, :, None].repeat(2, 2), stations=11)
    if needed is not None:
        results.update(as_variables(SimpleNamespace(cases=cell_rates, drops=2), needed))
    return claims.compare({study: results})


def found(by_drop, low=None, high=None):
    mean = np.mean(by_drop)
    return Found(mean, low or mean, high or mean, 110, np.array(by_drop), np.zeros(2, int))


def test_the_single_cluster_claims():
    cell_rates = {
        Scheme("baseline", receiver="mmse"): [40, 50],
        Scheme("separate", receiver="mmse"): [42, 75],
        Scheme("sca", receiver="mmse"): [63, 78],
        Scheme("sca", "wyner_ziv", "mmse"): [69.3, 78.78],
        Scheme("baseline"): [60, 65],
        Scheme("separate"): [75.6, 78],
        Scheme("sca"): [75.6, 89.7],
        Scheme("sca", "wyner_ziv"): [71.82, 94.185],
    }
    # With SIC every user has the mean rate, so the weak gain and the strong lose.
    table = compared(
        "single_cluster", cell_rates, [120, 320], lambda s: USERS ** (s.receiver == "mmse")
    )
    spread = 100 * (1 / 0.6 - 1 / 1.4)
    linear = [57.5, 56, 5, 50, 46, 4, 46, 10, 1, 1]
    sic = [26, 38, 26, 20, -15, 15, -15, -5, 5, 5]
    assert_allclose(table.measured, [*linear, *sic, 20, 1.2 * spread, 10, 15, 1.15 * spread, 14])
    differing = [2, 14, 15, 16, 17, 19, 23]
    assert table.verdict.tolist() == ["differs" if i in differing else "agrees" for i in range(26)]
    assert table.claim[2].startswith("Separate design clearly beats the baseline (linear, 120")
    assert table.claim[17].startswith("Wyner-Ziv helps at 120 Mbps (SIC)")


def test_the_multi_cluster_claims():
    cell_rates = {
        clustered("disjoint", 2): [50, 60, 75],
        clustered("disjoint", 6): [80, 100, 120],
        clustered("user_centric", 2): [52, 72, 70],
        clustered("user_centric", 6): [100, 130, 165],
    }
    needed = dict(zip(TARGET_SCHEMES, [found([300, 300]), found([160, 160])], strict=True))
    table = compared("multi_cluster", cell_rates, [120, 240, 360], needed=needed)
    expected = [
        (4, "differs"),  # user-centric over disjoint, at 120 Mbps and size 2
        (25, "agrees"),
        (-100 / 15, "differs"),
        (37.5, "agrees"),
        (12.5, "agrees"),
        (60, "agrees"),
        (2, "agrees"),
        (300, "differs"),  # the fronthaul for 110 Mbps a cell
        (160, "differs"),
        (87.5, "agrees"),
        (30, "agrees"),  # the smallest steps in size and in fronthaul
        (10, "agrees"),
        (48, "agrees"),
        (-2, "differs"),
        (-5, "differs"),
        (10, "agrees"),
        (13, "agrees"),
    ]
    assert list(zip(table.measured, table.verdict, strict=True)) == [
        (pytest.approx(value), verdict) for value, verdict in expected
    ]


@pytest.mark.parametrize(
    ("gains", "status", "expected"),
    [
        ([29, 30, 31], 0, "agrees"),
        ([4, 5, 6], 0, "differs"),
        ([5, 12, 19], 0, "unclear"),
        ([29, 30, 31], [2, 0, 0], "unclear"),
    ],
)
def test_a_verdict_goes_by_the_interval_and_a_failed_drop_leaves_none(gains, status, expected):
    rates = np.array([[100.0] * 3, 100.0 + np.array(gains)]).reshape(2, 1, 3, 1)
    results = results_of([Scheme(receiver="mmse"), Scheme()], [120], rates, status)
    row = claims.compare({"single_cluster": results}).iloc[0]
    assert row.claim.startswith("SIC clearly beats") and row.verdict == expected


def test_the_fronthaul_for_a_rate_comes_from_the_search_alone():
    rates, capacities = dict.fromkeys(TARGET_SCHEMES, (100, 120, 130)), [120, 240, 360]

    def rows(*both):
        needed = dict(zip(TARGET_SCHEMES, both, strict=True)) if both else None
        table = compared("multi_cluster", rates, capacities, needed=needed)
        table = table[table.claim.str.startswith(("Fronthaul for", "Disjoint needs"))]
        return table[["measured", "low", "high"]].to_numpy(), table.verdict.tolist()

    assert rows()[1] == []
    # The two need more in the same drop, so their ratio is sure although neither is.
    numbers, verdicts = rows(found([340, 380], 330, 500), found([170, 190], 150, 185))
    assert_allclose(numbers, [[360, 330, 500], [180, 150, 185], [100, 100, 100]])
    assert verdicts == ["unclear", "differs", "agrees"]
    one_failed = found([200, 200])._replace(needed_by_drop_mbps=np.array([200, np.nan]))
    assert rows(found([360, 360]), one_failed)[1] == ["agrees", "unclear", "unclear"]
