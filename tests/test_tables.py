"""A choice is one row of one table, which checks, help, figures and the manual all read."""

from pathlib import Path

import numpy as np
import pytest
from helpers import NETWORK, run
from matplotlib.figure import Figure

import jcran
from jcran.command.help import ALL_TABLES
from jcran.methods import METHODS
from jcran.methods.stages import BuiltIn
from jcran.simulation.schedulers import SCHEDULERS, SchedulerKind, Slots
from jcran.solvers.start import strongest_directions, uniform_quantizers

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("table", ALL_TABLES, ids=lambda table: table.key)
def test_an_unknown_name_never_falls_through(table):
    for name in ("other", None, ["sca"]):
        with pytest.raises(ValueError, match=f"{table.key} must be one of {', '.join(table)}"):
            table[name]


def test_a_new_row_is_all_that_a_new_method_needs(monkeypatch, tmp_path):
    class Lone(BuiltIn):
        def start(self, problem, given, options):
            return uniform_quantizers(problem, strongest_directions(problem).at[1:].set(0))

    monkeypatch.setitem(METHODS, "lone", Lone(name="lone", summary="One user."))
    results = jcran.simulate(jcran.Study(NETWORK, [jcran.Scheme("lone")], drops=2))
    assert ((results.rate_mbps > 1e-9).sum("user") == 1).all()
    (line,) = jcran.plot_rate_cdf(results, ax=Figure().subplots()).lines
    assert line.get_label() == "lone, SIC"
    assert "One user." in run(tmp_path, "--help").stdout


def test_a_new_row_is_all_that_a_new_scheduler_needs(monkeypatch):
    class FirstTwo(Slots):
        def senders(self, slot):
            return np.array([slot])

    row = SchedulerKind(name="two", summary="", slots=lambda _, users, groups: FirstTwo(users, 2))
    monkeypatch.setitem(SCHEDULERS, "two", row)
    results = jcran.simulate(jcran.Study(NETWORK, drops=1, scheduler=jcran.Scheduler("two")))
    assert (results.rate_mbps > 0).values.ravel().tolist() == [True] * 2 + [False] * 4


def test_the_manual_lists_every_row_as_the_tables_do():
    lines = [
        f"| {f'`{table.key}`' * (not index)} | `{row.name}` | {row.summary} |".replace(
            "|  |", "| |"
        )
        for table in ALL_TABLES
        for index, row in enumerate(table.values())
    ]
    expected = "\n".join(["|---|---|---|", *lines, "", ""])
    assert expected in (ROOT / "docs/configuration.md").read_text(encoding="utf-8"), expected


def test_every_scheduler_has_a_config_file_with_its_keys():
    for name, kind in SCHEDULERS.items():
        text = (ROOT / f"conf/scheduler/{name}.yaml").read_text()
        assert all(f"\n{key}" in text for key in (f"kind: {name}", *kind.keys))
