"""A job's share of the machine, and the other processes of its run."""

import contextlib
import importlib.metadata
import itertools
import os
import re
import shutil
import subprocess
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import filelock
import jax

from jcran.command.config import Distributed
from jcran.compute.execution import available_cores

_SWEEP_GPUS = "JCRAN_SWEEP_GPUS"
_PARTING_SECONDS = 5


@contextlib.contextmanager
def joined(settings: Distributed) -> Iterator[None]:
    """Be one of the run's processes, if it has several. They leave the block together."""
    given = settings.coordinator, settings.processes, settings.process_id
    if not settings.auto and given == (None, None, None):
        yield
        return
    if not settings.auto and None in given:
        raise ValueError(
            "set distributed.coordinator, distributed.processes and distributed.process_id together"
        )
    if settings.processes is not None and (settings.process_id or 0) >= settings.processes:
        raise ValueError("distributed.process_id must be below distributed.processes")
    if settings.coordinator is not None and not settings.coordinator.rpartition(":")[2].isdecimal():
        raise ValueError(f"distributed.coordinator must be host:port, not {settings.coordinator!r}")
    # That service takes SIGTERM for a notice and runs on, so `kill` would not end a process.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(
            *given, cluster_detection_method=None if settings.auto else "deactivate"
        )
    except ValueError as error:
        raise ValueError(
            f"the processes could not be joined ({error}). Without a cluster to detect, "
            "set distributed.coordinator, distributed.processes and distributed.process_id"
        ) from error
    try:
        yield
    except Exception:
        # On exit JAX waits minutes for the others, who may be gone or at work, and then aborts.
        (timer := threading.Timer(_PARTING_SECONDS, os._exit, [1])).daemon = True
        timer.start()
        raise
    jax.distributed.shutdown()


def _jax_can_use_cuda() -> bool:
    if (platforms := os.environ.get("JAX_PLATFORMS")) and not re.search("cuda|gpu", platforms):
        return False
    return any("cuda" in each.name for each in importlib.metadata.entry_points(group="jax_plugins"))


def visible_gpus() -> list[str]:
    """The GPUs that JAX could use, found without starting it, since it would take them all."""
    if not _jax_can_use_cuda():
        return []
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [gpu for gpu in listed.split(",") if gpu.strip() not in ("", "-1")]
    if shutil.which("nvidia-smi") is None:
        return []
    query = subprocess.run(
        ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"], capture_output=True, text=True
    )
    return query.stdout.split() if query.returncode == 0 else []


def remember_gpus() -> None:
    """Note the GPUs before submitit's local launcher overwrites CUDA_VISIBLE_DEVICES."""
    os.environ[_SWEEP_GPUS] = ",".join(visible_gpus())


@contextlib.contextmanager
def exclusive_device(sweep_directory: Path) -> Iterator[str]:
    """Wait for a GPU, or else a core, that no other job of this sweep is using, and keep to it.

    A worker that has used a GPU cannot move to another, so from then on that is all it sees.
    """
    if os.environ.get("SUBMITIT_EXECUTOR") == "local" and _SWEEP_GPUS in os.environ:
        os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.pop(_SWEEP_GPUS)
    gpus = visible_gpus()
    names = [f"gpu-{gpu}".replace("/", "-") for gpu in gpus] or [
        f"core-{i}" for i in range(available_cores())
    ]
    (sweep_directory / ".locks").mkdir(parents=True, exist_ok=True)
    for index in itertools.cycle(range(len(names))):
        lock = filelock.FileLock(sweep_directory / ".locks" / names[index])
        with contextlib.suppress(filelock.Timeout):
            lock.acquire(blocking=False)
            break
        time.sleep(0.05)
    os.environ["JCRAN_THREADS"] = "1"
    if not gpus:
        os.environ["PJRT_NPROC"] = "1"  # the size of XLA's own pool of threads
    else:
        os.environ |= {
            "CUDA_VISIBLE_DEVICES": gpus[index],
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        }
    try:
        yield names[index]
    finally:
        lock.release()
