"""One study at several values of its scenario's keys, from Python."""

import dataclasses
import itertools
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any
from urllib.parse import quote

import xarray as xr

from jcran.base import schema
from jcran.report.sweep import as_labels, join
from jcran.simulation.plan import make_plan
from jcran.simulation.results import stored_warnings
from jcran.simulation.runner import simulate
from jcran.simulation.study import Study


def sweep(
    study: Study,
    directory: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **values: Iterable[Any],
) -> xr.Dataset:
    """Run a study at every combination of these values of its scenario's keys.

    All combinations are checked before the first one runs.

    Args:
        study: What to run. With `total_fronthaul_mbps`, all networks have the same total.
        directory: Where to store the runs, each in a folder. The same call then resumes them.
        progress: Whether to show a progress bar for each.
        **values: A list for each key, such as `stations=[16, 32, 64]`.

    Returns:
        What `simulate` returns, with a dimension such as `scenario.stations` for each key.
        `summarize` and `plot_sweep` take it whole, and the other plots take one point of it.
    """
    study = schema.build(Study, study)
    if not values:
        raise ValueError("sweep needs a key of the scenario with its values, as in users=[10, 20]")
    for key, listed in values.items():
        if isinstance(listed, str) or not isinstance(listed, Iterable) or not (own := list(listed)):
            raise ValueError(f"{key} must list the values to sweep, not {listed!r}")
        values[key] = own
    changes = (dict(zip(values, each, strict=True)) for each in itertools.product(*values.values()))
    kind, given = type(study.scenario), vars(study.scenario)
    scenarios = dict.fromkeys(schema.build(kind, given | each, "scenario.") for each in changes)
    studies = [dataclasses.replace(study, scenario=scenario) for scenario in scenarios]
    for each in studies:
        make_plan(each)
    labels = {key: as_labels([_plain(getattr(each, key)) for each in scenarios]) for key in values}
    parts, points = [], []
    for index, each in enumerate(studies):
        name = ",".join(f"{key}={quote(str(labels[key][index]), safe='')}" for key in labels)
        parts.append(simulate(each, None if directory is None else Path(directory, name), progress))
        points.append({f"scenario.{key}": labels[key][index] for key in labels})
    warnings = dict.fromkeys(text for part in parts for text in stored_warnings(part))
    attributes = {"swept": list(points[0]), "warnings": list(warnings)}
    return join(parts, points).assign_attrs({key: json.dumps(v) for key, v in attributes.items()})


def _plain(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value
