"""Spreading each chunk over the processes of `jax.distributed`. Only the first writes files."""

import hashlib
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jcran.simulation.checkpoint import Span
from jcran.simulation.ergodic import Rows


def _gather(values: Any, tiled: bool = False) -> Any:
    try:
        return multihost_utils.process_allgather(values, tiled=tiled)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ConnectionError(
            "lost contact with another process of this run. Finished chunks are kept: "
            f"start them all again to go on ({str(error).splitlines()[0]})"
        ) from error


def is_leader() -> bool:
    return jax.process_index() == 0


def from_leader(numbers: tuple[int, int]) -> tuple[int, int]:
    if jax.process_count() == 1:
        return numbers
    # In JAX 0.12, `broadcast_one_to_all` hangs unless all processes call it from the same line.
    first, second = _gather(np.array(numbers, np.int32))[0]
    return int(first), int(second)


def require_agreement(identity: Callable[[], Any]) -> None:
    """Rows from processes with different configs must never be mixed."""
    if jax.process_count() > 1:
        digest = hashlib.sha256(json.dumps(identity(), default=str).encode()).digest()
        digests = _gather(np.frombuffer(digest, np.int32))
        if (digests != digests[0]).any():
            raise ValueError("the processes of this run were started with different configs")


def compute_together(compute: Callable[[int, int], Rows], span: Span, double: bool) -> Rows:
    """Compute an equal share in each process. Where they do not divide evenly, shares overlap."""
    if jax.process_count() == 1:
        return compute(*span)
    start, stop = span
    size = -(-(stop - start) // jax.process_count())
    firsts = np.minimum(start + size * np.arange(jax.process_count()), stop - size)
    first = int(firsts[jax.process_index()])
    rows = compute(first, first + size)
    with jax.enable_x64(double):
        gathered = _gather(rows, tiled=True)
    _, once = np.unique(firsts[:, None] + np.arange(size), return_index=True)
    return {name: array[once] for name, array in gathered.items()}
