"""A run directory: who may write to it, and the chunks of drops finished so far."""

import contextlib
import importlib.metadata
import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jcran.base.storage import remove_partial, replacing, write_text
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.ergodic import Rows

MANIFEST = "run.json"
Span = tuple[int, int]


@contextlib.contextmanager
def claim(directory: Path, solvers: dict[str, ChunkSolver]) -> Iterator[None]:
    """Hold the directory for these studies, unless it is in use or belongs to other ones."""
    plans = {name: solver.plan for name, solver in solvers.items()}
    wanted = {name: solver.identity() for name, solver in solvers.items()}
    manifest = json.loads(
        json.dumps({"jcran": importlib.metadata.version("jcran"), **wanted}, default=str)
    )
    directory.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(directory / ".lock")
    try:
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"another run is live in {directory}: wait for it, or use another directory"
        ) from None
    try:
        _check_owner(directory, manifest)
        for name, plan in plans.items():
            if (
                done := max((stop for _, stop in Chunks(directory, name).spans()), default=0)
            ) > plan.drops:
                raise ValueError(
                    f"{directory} already holds {done} drops, "
                    f"so drops cannot be lowered to {plan.drops}"
                )
        for folder in (directory, *(Chunks(directory, name).directory for name in plans)):
            remove_partial(folder)
        if not (directory / MANIFEST).exists():
            write_text(directory / MANIFEST, json.dumps(manifest, indent=1))
        yield
    finally:
        lock.release()


def _check_owner(directory: Path, manifest: dict) -> None:
    path = directory / MANIFEST
    if not path.exists():
        for name in ("results.nc", "summary.csv", "chunks", ".hydra"):
            if (directory / name).exists():
                raise ValueError(
                    f"{directory} holds {name} but no {MANIFEST} to say what made it: "
                    "use another directory"
                )
        return
    if differences := list(_differences(read_json(path), manifest, "")):
        raise ValueError(
            f"{directory} holds a run with a different config "
            f"({'; '.join(differences[:4])}): use another directory"
        )


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (TypeError, ValueError):
        raise ValueError(
            f"{path} is damaged, so this run cannot be resumed: use another directory"
        ) from None


def _differences(old: Any, new: Any, key: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict) and list(old) == list(new):
        for name in old:
            yield from _differences(old[name], new[name], f"{key}.{name}")
    elif isinstance(old, dict) or old != new:
        old, new = (list(value) if isinstance(value, dict) else value for value in (old, new))
        yield f"{key.split('.', 2)[-1] or 'the studies'} was {old}, and is now {new}"


class Chunks:
    """One study's finished drops, a file for each range."""

    def __init__(self, directory: Path, study: str) -> None:
        self.run, self.directory = directory, directory / "chunks" / study

    def _path(self, span: Span) -> Path:
        return self.directory / "{:010d}-{:010d}.npz".format(*span)

    def spans(self) -> list[Span]:
        found = (
            re.fullmatch(r"(\d{10})-(\d{10})\.npz", path.name) for path in self.directory.glob("*")
        )
        return sorted((int(match[1]), int(match[2])) for match in found if match)

    def missing(self, drops: int) -> list[Span]:
        """The ranges between and after the stored ones."""
        edges = [0, *(edge for span in self.spans() for edge in span), drops]
        return [gap for gap in zip(edges[::2], edges[1::2], strict=True) if gap[0] < gap[1]]

    def save(self, span: Span, rows: Rows) -> None:
        self.directory.mkdir(parents=True, exist_ok=True)
        with replacing(self._path(span)) as scratch, scratch.open("wb") as stream:
            np.savez(stream, **rows)  # type: ignore[arg-type]

    def load(self, span: Span, only: str | None = None) -> Rows:
        try:
            with (
                self._path(span).open("rb") as stream,
                np.load(stream, allow_pickle=False) as stored,
            ):
                return dict(stored) if only is None else {only: stored[only]}
        except (ValueError, KeyError, EOFError, zipfile.BadZipFile):
            raise ValueError(
                f"{self._path(span)} is damaged: delete it, and run again to redo its drops"
            ) from None
