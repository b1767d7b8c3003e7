"""A summary as text: what was maximised, then the other rates, then notes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jcran.model.compressions import COMPRESSIONS
from jcran.optimisation.utilities import UTILITIES
from jcran.report.appearance import appearance
from jcran.report.looks import maximises
from jcran.report.measures import (
    GEOMETRIC_MEAN,
    LEAST_RATE,
    Measure,
    efficiencies_of,
    interval_columns,
    raised_by,
    total_of,
)
from jcran.report.statistics import FEWEST_IF_SKEWED
from jcran.report.summary import PERCENTILES, gap_text

Columns = dict[str, Sequence[str] | pd.Series]
_NO_INTERVAL = (
    "?: too few independent realisations for an interval that holds, or all gave 0. "
    f"Gains and fair measures need {FEWEST_IF_SKEWED}."
)


def as_text(
    summary: pd.DataFrame, warnings: Sequence[str] = (), rounds_key: str = "scheduler.rounds"
) -> str:
    """The summary as text: a table for each utility, which leads with its measure."""
    parts, total = [], total_of(summary)
    for utility in summary.utility.unique():
        rows = summary[summary.utility == utility]
        table = _table(rows, _leading(rows, raised_by(utility, total)) | _solving(rows))
        parts.append(f"{_heading(rows, utility)}\n{table}")
    others: Columns = {}
    for measure in (rates := (total, GEOMETRIC_MEAN, LEAST_RATE)):
        if any(raised_by(utility, total) is not measure for utility in summary.utility):
            others |= _measure(summary, measure, _decimals(summary, measure.name))
    users: Columns = {
        f"user {percent}%": _with_ends(summary, name, _decimals(summary, name))
        for name, percent in PERCENTILES.items()
    }
    too_wide = len(others) == len(rates)
    parts += [_table(summary, each) for each in ([others, users] if too_wide else [others | users])]
    if shown := efficiencies_of(summary):
        columns = {m.label: _with_ends(summary, m.name, _decimals(summary, m.name)) for m in shown}
        parts.append(_table(summary, dict(columns)))
    notes = [*_notes(summary, rounds_key), *(f"warning: {text}" for text in warnings)]
    if any("(?)" in part for part in parts):
        notes.insert(1, _NO_INTERVAL)
    return "\n\n".join([*parts, "\n".join(notes)])


def _heading(rows: pd.DataFrame, utility: str) -> str:
    label, known = appearance("utility", utility).label, _maximising(rows)
    if not known.any():
        return f"The {label}"
    return f"Maximised{', where a method optimises' * (not known.all())}: the {label}"


def _maximising(rows: pd.DataFrame) -> pd.Series:
    return rows.scheme.str.partition("/")[0].map(maximises)


def _table(rows: pd.DataFrame, columns: Columns) -> str:
    cases = rows.loc[:, :"scheme"].assign(fronthaul=rows.fronthaul_mbps.map("{:g}".format))
    return cases.assign(**columns).to_string(index=False)


def _leading(rows: pd.DataFrame, measure: Measure) -> Columns:
    decimals = _decimals(rows, measure.name, digits=4)
    columns = _measure(rows, measure, decimals)
    if measure.gain and (compared := rows.scheme != rows.reference).any():
        gains = np.where(compared, _with_ends(rows, measure.gain, decimals, "+"), "-")
        return {measure.label: columns[measure.label], "gain": gains.tolist()} | columns
    return columns


def _measure(rows: pd.DataFrame, measure: Measure, decimals: int) -> Columns:
    columns: Columns = {measure.label: _with_ends(rows, measure.name, decimals)}
    if measure.bound and f"{measure.bound}_mbps" in rows:
        columns["bound"] = rows[f"{measure.bound}_mbps"].round(decimals)
    return columns


def _solving(rows: pd.DataFrame) -> Columns:
    columns: Columns = {}
    if _relaxed(rows):
        columns["overload"] = rows.overload_mbps.round(1)
    if (shared := _time_shared(rows)).any():
        columns["gap"] = rows.gap.map(gap_text).where(shared, "-")
    columns["unconverged"] = rows.unconverged.astype(str) + "/" + rows.drops.astype(str)
    return columns | {"failed": rows.failed}


def _decimals(rows: pd.DataFrame, name: str, digits: int = 3) -> int:
    """Enough for `digits` digits of the largest value, and two of the least that is not 0."""
    values = rows[interval_columns(name)[0]]
    values = values[values > 0]
    if values.empty:
        return 2
    largest, least = (math.floor(math.log10(value)) for value in (values.max(), values.min()))
    return max(1 if len(values) == len(rows) else 2, digits - 1 - largest, 1 - least)


def _with_ends(rows: pd.DataFrame, name: str, decimals: int, sign: str = "") -> list[str]:
    """A value with its interval's ends. A gain has a `sign`, so no dash can part them."""
    form, to = f"{sign}z.{decimals}f", " to " if sign else "-"
    return [
        f"{value:{form}} " + ("(?)" if math.isnan(high) else f"({low:{form}}{to}{high:{form}})")
        for value, low, high in rows[interval_columns(name)].to_numpy()
    ]


def _relaxed(rows: pd.DataFrame) -> bool:
    choices = {part for scheme in rows.scheme for part in scheme.split("/")[1:]}
    return any(name in choices and not row.achievable for name, row in COMPRESSIONS.items())


def _time_shared(rows: pd.DataFrame) -> pd.Series:
    return rows.gap.notna() if "gap" in rows else pd.Series(False, rows.index)


def _notes(summary: pd.DataFrame, rounds_key: str) -> Iterator[str]:
    unit = "A cell is one BS: a sector or a pico."
    if summary.cell_free.all():
        unit = "The fronthaul is that of one AP."
    yield f"Rates in Mbps, with 95 % intervals over drops. {unit}"
    if (wideband := summary[summary.realisations < summary.drops]).size:
        yield "A user's rate is its mean over a realisation's subcarriers and symbols."
    if wideband.incomplete.any():
        yield (
            f"Up to {wideband.incomplete.max()} of a row's realisations had a failed drop or were "
            "cut short by drops, and count only in the cell rate."
        )
    if (compared := summary.scheme != summary.reference).any():
        references = " or ".join(summary.reference[compared].unique())
        yield f"gain: in the column to its left, over {references}, paired by drop."
    if _relaxed(summary):
        yield (
            "overload: the most that a link exceeds its capacity. Pooled rates are not achievable."
        )
    if (shared := _time_shared(summary)).any():
        yield "gap: the estimated gain from more rounds of time sharing, in the worst drop."
    fair = [name for name, utility in UTILITIES.items() if utility.fair]
    unfair = ~summary.utility.isin(fair) & (summary.cell_rate_mbps > 0)
    unfair &= _maximising(summary)
    if (silent := summary.silent_share[unfair].max()) > 0:
        yield (
            f"Maximising the sum rate left up to {100 * silent:.3g} % of the users silent. "
            f"To serve them all, use {' or '.join(f'utility={name}' for name in fair)}."
        )
    of_schedules = f"{rounds_key}, or where the gap is small, solver.max_iterations"
    for rows, key in ((~shared, "solver.max_iterations"), (shared, of_schedules)):
        if summary.unconverged[rows].any():
            yield f"Unconverged drops are feasible and are in the rates. Raise {key}."
    if summary.failed.any():
        yield "WARNING: failed drops have no rates, and are left out of every figure in their row."
