"""How many drops go in a chunk, and whether a study fits in the host's and the devices' memory."""

import math

import jax

from jcran.compute.compiler import on_cpu
from jcran.compute.execution import cpu_threads
from jcran.compute.loops import lanes_to_fill
from jcran.simulation import ergodic, footprint, memory
from jcran.simulation.plan import Plan

_CHUNK_ENTRIES = 2**19  # channel entries solved in a chunk: a few seconds of one core
_TASKS_A_LANE = 4  # on an accelerator, so that few lanes idle at the end of a chunk
_RUNTIME_BYTES = 0.5e9
_OF_THE_SCENARIO = "the scenario's users, cells, antennas or subbands"
_OF_ONE_DROP = (
    "the number of capacities or fading draws, of slots with save_designs, or of iterations with "
    "solver.history"
)


def _cpu_workers() -> int:
    return max(cpu_threads(), jax.local_device_count())


def estimate_bytes(plan: Plan, chunk: int) -> dict[str, float]:
    """The host's peak memory, by the keys that control each part of it."""
    of_a_drop = 3 * footprint.channel_bytes(plan)
    of_a_drop += len(plan.fronthaul_mbps) * footprint.solution_bytes(plan)
    in_work = footprint.task_bytes(plan) + footprint.band_bytes(plan)
    in_work = max(in_work, plan.source.working_bytes)
    samples = ergodic.samples_at_once(plan, chunk)
    rows = 3 * chunk * (footprint.row_bytes(plan) + footprint.draws_bytes(plan))
    return {
        _OF_THE_SCENARIO: _cpu_workers() * in_work if on_cpu() else 0,
        "chunk_size" if chunk > 1 else _OF_ONE_DROP: samples * of_a_drop + rows,
        "drops (percentiles hold one scheme's user rates)": 24 * plan.drops * plan.source.shape[1],
    }


def device_bytes(plan: Plan, chunk: int) -> float:
    """Each accelerator's peak memory. It solves all capacities of one scheme at once."""
    samples = ergodic.samples_at_once(plan, min(chunk, plan.drops))
    tasks = samples * max(map(len, plan.cases.values()))
    each = math.ceil(tasks / jax.device_count())
    solving = each * footprint.task_bytes(plan) + footprint.eigh_scratch_bytes(plan, each)
    return max(solving, plan.source.working_bytes)


def _needed_bytes(plan: Plan, chunk: int) -> float:
    return _RUNTIME_BYTES + sum(estimate_bytes(plan, min(chunk, plan.drops)).values())


def _available_bytes() -> tuple[float, str]:
    """The tightest limit on `_needed_bytes`, and what sets it."""
    limits = memory.spare_bytes().items()
    return min((max(spare + _RUNTIME_BYTES, 0), name) for name, spare in limits)


def _device_limit_bytes() -> float:
    statistics = None if on_cpu() else jax.local_devices()[0].memory_stats()
    return (statistics or {}).get("bytes_limit", math.inf)


def _shortfall(plan: Plan, chunk: int, available: float, limit: str) -> str:
    parts = estimate_bytes(plan, min(chunk, plan.drops))
    return (
        f"this run needs about {_needed_bytes(plan, chunk) / 1e9:.1f} GB of memory, more than the "
        f"{available / 1e9:.1f} GB that {limit} allows. "
        + (
            f"Lower {max(parts, key=parts.__getitem__)}"
            if available > _RUNTIME_BYTES
            else "No run fits in so little"
        )
    )


def _suitable_chunk(plan: Plan) -> int:
    entries = math.prod(plan.source.shape)
    if on_cpu():
        work = entries * plan.tasks_a_drop * plan.slots.most_designs
        return jax.process_count() * _cpu_workers() * min(max(_CHUNK_ENTRIES // work, 1), 1024)
    tasks = _TASKS_A_LANE * lanes_to_fill(entries) * jax.device_count()
    return math.ceil(tasks / min(map(len, plan.cases.values())))


def choose_chunk_size(plan: Plan) -> int:
    """The study's own chunk size, or the largest suitable one. Refuses a study that cannot fit.

    The estimate can be too high, so `memory_limit_gb` may overrule the host's limits.
    """
    (found, limit), chunk = _available_bytes(), plan.study.chunk_size
    allowed, on_device = found, _device_limit_bytes()
    if plan.study.memory_limit_gb is not None:
        allowed, limit = plan.study.memory_limit_gb * 1e9, "memory_limit_gb"
    if chunk is None:
        chunk = min(_suitable_chunk(plan), plan.drops)
        # XLA's plan can be up to twice the estimate.
        while chunk > 1 and (
            _needed_bytes(plan, chunk) > min(found, allowed)
            or 2 * device_bytes(plan, chunk) > on_device
        ):
            chunk //= 2
        if not on_cpu():  # a short last chunk would cost as much as a full one
            chunk = math.ceil(plan.drops / math.ceil(plan.drops / chunk))
    if _needed_bytes(plan, chunk) > allowed:
        raise ValueError(_shortfall(plan, chunk, allowed, limit))
    if device_bytes(plan, chunk) > on_device:
        raise ValueError(
            f"this run needs about {device_bytes(plan, chunk) / 1e9:.1f} GB on each device, which "
            f"has {on_device / 1e9:.1f} GB. Lower {'chunk_size' if chunk > 1 else _OF_THE_SCENARIO}"
        )
    return chunk


def memory_warnings(plan: Plan, chunk: int) -> list[str]:
    found, limit = _available_bytes()
    if plan.study.memory_limit_gb is None or _needed_bytes(plan, chunk) <= found:
        return []
    return [
        "the run goes on because memory_limit_gb is set, but may be killed: "
        + _shortfall(plan, chunk, found, limit)
    ]
