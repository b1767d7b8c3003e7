"""The format of results.nc. The first study is at its root, and any other in a named group."""

import contextlib
import importlib.metadata
import json
import os
import platform
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jcran.base.storage import DeferringFile, replacing
from jcran.network.parameters import CellFree, FileScenario
from jcran.schemes.scheme import SCHEME_KEYS
from jcran.simulation.checkpoint import Chunks
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.ergodic import Rows
from jcran.simulation.migration import migrate

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
NO_LIMIT = 0  # as a stored `max_dimensions`, since NetCDF has no None
FILE_NAME = "results.nc"
JOB_FILE = "job.json"  # beside the results of a multirun's job: its overrides, and any error
SWEEP_FILE = "sweep.json"  # at the top of a multirun: how many jobs it is to have
_CASE_AXES = ("scheme", "fronthaul_mbps", "drop")
_OTHER_AXES = {
    "rate_mbps": ("user",),
    "power_mw": ("user",),
    "bs_power_mw": ("station",),
    "load_mbps": ("station",),
    "subband_load_mbps": ("subband", "station"),
    "price": ("station",),
    "history_mbps": ("iteration",),
    "share": ("slot",),
    "scheduled": ("slot", "sender"),
    "beamformers": ("slot", "sender", "user_antenna", "stream", "part"),
    "quantizers": ("slot", "station", "output", "bs_antenna", "part"),
    "bits": ("slot", "station", "output"),
    "decoding_order": ("slot", "sender"),
    "decompression_order": ("slot", "station"),
    "precoders": ("slot", "station", "sender", "bs_antenna", "stream", "part"),
    "quantization_noise": ("slot", "antenna", "other_antenna", "part"),
    "compression_order": ("slot", "station"),
}


def write(
    directory: Path,
    solvers: dict[str, ChunkSolver],
    config: dict[str, Any],
    warnings: dict[str, list[str]],
    searched: dict[str, dict[str, Any]],
) -> None:
    """Join the chunks of every study, holding one chunk in memory at a time."""
    with _new_netcdf(directory / FILE_NAME) as (file, check):
        for position, (name, solver) in enumerate(solvers.items()):
            group = file.create_group(name) if position else file
            header = _header(solver).assign_attrs(
                _provenance(config), study=name, warnings=json.dumps(warnings[name])
            )
            header.update(searched[name])
            _store(header, group)
            chunks = Chunks(directory, name)
            for span in chunks.spans():
                _append(group, slice(*span), chunks.load(span))
                check()


def write_dataset(dataset: "xr.Dataset", path: Path) -> None:
    with _new_netcdf(path) as (file, _):
        _store(dataset, file)


@contextlib.contextmanager
def _new_netcdf(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """The open file, and a function that raises the `OSError` of any write that has failed."""
    import h5netcdf

    with replacing(path) as scratch, DeferringFile(scratch) as stream:
        with h5netcdf.File(stream, "w") as file:
            yield file, stream.check
        stream.check()


def _store(dataset: "xr.Dataset", group: Any) -> None:
    from xarray.backends import H5NetCDFStore

    dataset.dump_to_store(H5NetCDFStore(group, mode="w"))


def _append(group: Any, drops: slice, rows: Rows) -> None:
    for name, array in rows.items():
        if name not in group.variables:
            axes = _OTHER_AXES.get(name, ())
            for axis, size in zip(axes, array.shape[3:], strict=True):
                if axis not in group.dimensions and axis not in group.variables:
                    group.dimensions[axis] = size
            group.create_variable(name, _CASE_AXES + axes, array.dtype)
        group[name][:, :, drops] = np.moveaxis(array, 0, 2)


def _provenance(config: dict[str, Any]) -> dict[str, Any]:
    versions = {
        name: importlib.metadata.version(name)
        for name in ("jcran", "jax", "jaxlib", "numpy", "optax")
    }
    return {
        "format_version": FORMAT_VERSION,
        "config": json.dumps(config, default=str),
        "versions": json.dumps(versions | {"python": platform.python_version()}),
        "devices": jax.device_count(),
        "device": jax.local_devices()[0].device_kind,
    }


def _header(solver: ChunkSolver) -> "xr.Dataset":
    """The coordinates, and the variables that do not grow with the drops."""
    import xarray as xr

    plan, study, source = solver.plan, solver.plan.study, solver.plan.source
    stations, users = source.shape[:2]
    capacities = np.full((len(plan.cases), len(plan.fronthaul_mbps), stations), np.nan)
    for index, (scheme, means) in enumerate(plan.cases.items()):
        if not scheme.split_row.per_drop:
            capacities[index, [plan.fronthaul_mbps.index(mean) for mean in means]] = (
                solver.capacities_mbps(scheme)
            )
    coords: dict[str, Any] = {
        "scheme": [scheme.name for scheme in plan.cases],
        "fronthaul_mbps": list(plan.fronthaul_mbps),
        "drop": np.arange(plan.drops),
        "user": np.arange(users),
        "station": np.arange(stations),
        "realisation": ("drop", np.arange(plan.drops) // source.samples_per_realisation),
    }
    if source.subbands > 1:
        coords["subband"] = np.arange(source.subbands)
    if study.solver.history:
        coords["iteration"] = np.arange(study.solver.max_iterations + 1)
    for key in SCHEME_KEYS:
        coords[key] = "scheme", [scheme.as_stored()[key] or NO_LIMIT for scheme in plan.cases]
    variables: dict[str, Any] = {
        "capacity_mbps": (("scheme", "fronthaul_mbps", "station"), capacities)
    }
    variables |= {
        "bandwidth_mhz": study.scenario.bandwidth_mhz,
        "bs_antennas": ("station", source.antenna_counts.astype(float)),
        "cell_free": int(isinstance(study.scenario, CellFree)),
    }
    if study.outage_mbps is not None:
        variables["outage_mbps"] = study.outage_mbps
    # A normalised file's powers are not in milliwatts.
    if not (isinstance(study.scenario, FileScenario) and study.scenario.normalised):
        variables |= vars(study.power_model)
    if (layout := source.layout) is not None:
        for name, axis, points in (
            ("mast_m", "station", layout.mast_positions[:stations] * source.unit_m),
            ("cell_centre_m", "station", layout.centres[:stations] * source.unit_m),
            ("first_drop_users_m", "user", np.asarray(source.draw(0, 1).positions_m)[0]),
        ):
            points = points + np.complex128(layout.origin_m)
            variables[name] = (axis, "xy"), np.stack([points.real, points.imag], 1)
        variables["is_pico"] = "station", layout.is_pico[:stations]
    if source.sites is not None and source.sites.names is not None:
        variables["site"] = "station", source.sites.names
    if study.scheduler.weights is not None:
        variables["weight"] = "user", np.array(study.scheduler.weights, float)
    return xr.Dataset(variables, coords, {"scheduler": study.scheduler.kind})


def open_studies(path: str | os.PathLike[str]) -> "dict[str, xr.Dataset]":
    """Every study of a run directory or results file, read lazily. Close them after use."""
    import xarray as xr

    path = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not path.is_file():
        raise ValueError(f"{path} does not exist")
    try:
        groups = xr.open_groups(path, engine="h5netcdf", cache=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path} is damaged or is no results file: {error}") from error
    version = groups["/"].attrs.get("format_version")
    if version != FORMAT_VERSION or "study" not in groups["/"].attrs:
        for dataset in groups.values():
            dataset.close()
        raise ValueError(
            f"{path} is not one run's results in format {FORMAT_VERSION} "
            f"(its format_version is {version})"
        )
    return {dataset.attrs["study"]: migrate(dataset) for dataset in groups.values()}


def stored_warnings(results: "xr.Dataset") -> list[str]:
    return json.loads(results.attrs["warnings"])


def load_results(path: str | os.PathLike[str], study: str | None = None) -> "xr.Dataset":
    """Read a stored run into memory. Nothing that it names is imported.

    Args:
        path: A run's directory, or its results.nc.
        study: Which study, where a run has several. The default is the first.

    Returns:
        What `simulate` returns.
    """
    studies = open_studies(path)
    try:
        if study is not None and study not in studies:
            raise ValueError(f"study must be one of {', '.join(studies)}, not {study!r}")
        return studies[study or next(iter(studies))].compute()
    finally:
        for dataset in studies.values():
            dataset.close()
