"""Merging the jobs of a multirun."""

import functools
import json
import os
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from jcran.report.looks import fields_of
from jcran.report.stored import scheduler_kind
from jcran.report.summary import labelled, summary_of
from jcran.simulation.chunk import NOT_RUN
from jcran.simulation.migration import ADDED_SCHEME_KEYS
from jcran.simulation.results import JOB_FILE, SWEEP_FILE, load_results, stored_warnings


class Sweep(NamedTuple):
    """A merged multirun. `failed` maps each job that has no results to the reason."""

    results: xr.Dataset
    summary: pd.DataFrame
    failed: dict[str, str]


def merge(directory: str | os.PathLike[str]) -> tuple[Sweep, pd.DataFrame]:
    """Merge the jobs, and give all schemes' keys. Gaps are NaN, or -1 in whole numbers."""
    jobs: dict[str, tuple[dict[str, Any], xr.Dataset | None]] = {}
    failed = {}
    directory = Path(directory)
    for folder in sorted(
        {path.parent for path in directory.glob(f"**/{JOB_FILE}")}, key=lambda p: (len(str(p)), p)
    ):
        job = json.loads((folder / JOB_FILE).read_text(encoding="utf-8"))
        overrides = " ".join(f"{key}={value}" for key, value in job["overrides"].items())
        name = f"{folder.relative_to(directory)} ({overrides})"
        try:
            if job["error"] is not None:
                raise ValueError(job["error"])
            jobs[name] = job["overrides"], load_results(folder)
        except ValueError as error:
            failed[name] = str(error)
            jobs[name] = job["overrides"], None
    if (directory / SWEEP_FILE).exists():
        planned = json.loads((directory / SWEEP_FILE).read_text(encoding="utf-8"))["jobs"]
        if planned > len(jobs):
            failed["unstarted"] = f"{planned - len(jobs)} of the {planned} jobs never started"
    done = [(overrides, results) for overrides, results in jobs.values() if results is not None]
    if not done:
        raise ValueError(
            "\n".join(
                [
                    f"{directory} holds no finished job of a multirun",
                    *(f"job {n}: {why}" for n, why in failed.items()),
                ]
            )
        )
    every = [overrides for overrides, _ in jobs.values()]
    keys = [
        key
        for key in dict.fromkeys(k for o in every for k in o)
        if len({json.dumps(o.get(key)) for o in every}) > 1
    ]
    further = [key for key in keys if key.removeprefix("total_") != "fronthaul_mbps"]
    labels = {key: as_labels([overrides.get(key) for overrides, _ in done]) for key in further}
    points = [{key: labels[key][i] for key in labels} for i in range(len(done))]
    tables = [
        labelled(summary_of(results), point)
        for (_, results), point in zip(done, points, strict=True)
    ]
    merged = join([results for _, results in done], points)
    merged.attrs |= {"swept": json.dumps(keys), "failed_jobs": json.dumps(failed)}
    every_result = {name: results for name, (_, results) in jobs.items() if results is not None}
    warnings = _job_warnings(every_result)
    unnamed = [key for key in keys if not any(f"{key} has no effect" in w for w in warnings)]
    merged.attrs["warnings"] = json.dumps(warnings + _idle_keys(done, keys, unnamed))
    fields = pd.concat([fields_of(results) for _, results in done])
    summary = pd.concat(tables, ignore_index=True)
    return Sweep(merged, summary, failed), fields[~fields.index.duplicated()]


def _job_warnings(jobs: dict[str, xr.Dataset]) -> list[str]:
    """The jobs' warnings, each once, with the jobs that gave it unless all did."""
    givers: dict[str, list[str]] = {}
    for name, results in jobs.items():
        for text in stored_warnings(results):
            givers.setdefault(text, []).append(name)
    return [
        text
        if len(names) == len(jobs)
        else f"job {names[0]}{f' and {len(names) - 1} more' * (len(names) > 1)}: {text}"
        for text, names in givers.items()
    ]


def _idle_keys(
    done: list[tuple[dict[str, Any], xr.Dataset]], keys: list[str], suspects: list[str]
) -> list[str]:
    """The swept keys that changed no rate, though no rule foresaw it."""
    warnings = []
    for key in suspects:
        firsts: dict[str, xr.Dataset] = {}
        same = []
        for overrides, results in done:
            others = json.dumps([overrides.get(other) for other in keys if other != key])
            if (first := firsts.setdefault(others, results)) is not results:
                same.append(first.rate_mbps.variable.equals(results.rate_mbps.variable))
        if same and all(same):
            warnings.append(f"{key} has no effect on the rates: all its values gave the same ones")
    return warnings


def as_labels(values: list[Any]) -> list[Any]:
    """Numbers stay numbers if all are; anything else becomes text."""
    if all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return values
    return [value if isinstance(value, str) else json.dumps(value) for value in values]


def join(datasets: list[xr.Dataset], points: list[dict[str, Any]]) -> xr.Dataset:
    """One dataset, with a dimension for each key of the points."""
    keys = list(points[0])
    parts = []
    for dataset, point in zip(datasets, points, strict=True):
        fields = [
            name
            for name, coord in dataset.coords.items()
            if coord.dims == ("scheme",) and name != "scheme"
        ]
        dataset = dataset.drop_vars("scheduler_kind", errors="ignore").assign(
            scheme_name=("scheme", dataset.scheme.values), scheduler_kind=scheduler_kind(dataset)
        )
        if set(keys) & set(fields):
            # The swept fields leave the name, so that the jobs line up along `scheme`.
            names = _names(dataset, [str(name) for name in fields if name not in keys])
            if len(set(names)) == len(names):
                dataset = dataset.assign_coords(scheme=names)
        dataset = dataset.drop_vars(fields).reset_coords("realisation")
        parts.append(
            dataset.expand_dims(
                {
                    ("swept_" + key if key in dataset.variables else key).replace("/", "."): [
                        point[key]
                    ]
                    for key in keys
                }
            )
        )
    # One at a time: merging all at once would first blow each part up to the full size.
    merged = functools.reduce(
        lambda a, b: xr.merge([a, b], join="outer", compat="no_conflicts"), parts
    )
    merged.attrs = {name: datasets[0].attrs[name] for name in ("format_version", "versions")}
    merged.attrs["config"] = json.dumps([json.loads(each.attrs["config"]) for each in datasets])
    whole = {
        name: variable.dtype
        for part in parts
        for name, variable in part.data_vars.items()
        if variable.dtype.kind == "i"
    }
    return merged.assign(
        {name: merged[name].fillna(NOT_RUN).astype(dtype) for name, dtype in whole.items()}
        | {name: merged[name].fillna("") for name in ("scheme_name", "scheduler_kind")}
    )


def _names(dataset: xr.Dataset, fields: list[str]) -> list[str]:
    """Name each scheme by these fields. One that older results lack shows only if it is set."""
    names = []
    for index in range(dataset.sizes["scheme"]):
        values = {name: str(dataset[name].values[index]) for name in fields}
        words = [
            value for name, value in values.items() if value != str(ADDED_SCHEME_KEYS.get(name))
        ]
        names.append("/".join(words) or "all")
    return names
