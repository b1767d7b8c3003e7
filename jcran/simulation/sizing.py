"""How many drops go in a chunk, and whether a study fits in memory."""

import math

import jax

from jcran.compute.execution import cpu_threads, on_cpu
from jcran.simulation import memory
from jcran.simulation.plan import Plan
from jcran.solvers.search import exchanges

_CHUNK_ENTRIES = 2**19  # channel entries solved in a chunk: a few seconds of one core
_ACCELERATOR_FACTOR = 64
_RUNTIME_BYTES = 0.5e9
_OF_ONE_DROP = (
    "the number of capacities, of slots with save_designs, or of iterations with solver.history"
)


def _lanes(plan: Plan, chunk: int) -> int:
    """Drops in work at once."""
    return (
        max(cpu_threads(), jax.local_device_count())
        if on_cpu()
        else chunk * len(plan.study.fronthaul_mbps)
    )


def row_bytes(plan: Plan) -> int:
    """The stored size of one drop's results."""
    study, (stations, users, antennas, user_antennas) = plan.study, plan.source.shape
    numbers = users + 2 * stations + 4
    if study.solver.history:
        numbers += study.solver.max_iterations + 1
    if study.save_designs:
        numbers += plan.slots.count * (
            2 * users * (user_antennas * study.streams + 1) + stations * (2 * antennas**2 + 1)
        )
    return 8 * numbers * len(plan.cases) * len(study.fronthaul_mbps)


def estimate_bytes(plan: Plan, chunk: int) -> dict[str, float]:
    """Peak memory, by the keys that control each part of it."""
    study, (stations, users, antennas, user_antennas) = plan.study, plan.source.shape
    channel, rows = 16 * math.prod(plan.source.shape), stations * antennas
    solver = 16 * channel + 16 * (16 * rows**2 + 3 * user_antennas**3 * study.streams * users)
    solver += 24 * stations * users * user_antennas**2
    solver += max(
        s.method_row.extra_bytes(stations, antennas, s.compression_row) for s in study.schemes
    )
    largest = max(scheme.cluster_size for scheme in study.schemes)
    solver += 16 * 6 * users * (largest * antennas) ** 2
    if not plan.double or any(s.clustered for s in study.schemes):
        solver += (
            16 * 3 * users**2 * max(user_antennas**2, 1 if plan.double else largest * antennas)
        )
    if study.solver.effort:
        cluster_antennas = largest * antennas * any(s.clustered for s in study.schemes)
        solver += 16 * exchanges.working_numbers(rows, users, user_antennas, cluster_antennas)
    held = "chunk_size" if chunk > 1 else _OF_ONE_DROP
    return {
        "the scenario's users, cells or antennas": _lanes(plan, chunk)
        * max(solver, plan.source.working_bytes),
        held: chunk * (channel * (3 + 2 * len(study.fronthaul_mbps)) + 3 * row_bytes(plan)),
        "drops (percentiles hold one scheme's user rates)": 3 * 8 * plan.drops * users,
    }


def _needed_bytes(plan: Plan, chunk: int) -> float:
    return _RUNTIME_BYTES + sum(estimate_bytes(plan, min(chunk, plan.drops)).values())


def _available_bytes() -> tuple[float, str]:
    """The tightest limit on `_needed_bytes`, and what sets it."""
    limits = {name: spare + _RUNTIME_BYTES for name, spare in memory.spare_bytes().items()}
    device = jax.local_devices()[0].memory_stats() or {}
    limits["the device"] = device.get("bytes_limit", math.inf) * jax.local_device_count()
    return min((max(size, 0), name) for name, size in limits.items())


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


def choose_chunk_size(plan: Plan) -> int:
    """The study's own chunk size, or the largest suitable one. Refuses a study that cannot fit.

    The estimate can be far too high, so `memory_limit_gb` may overrule the limits that were found.
    """
    (found, limit), chunk = _available_bytes(), plan.study.chunk_size
    allowed = found
    if plan.study.memory_limit_gb is not None:
        allowed, limit = plan.study.memory_limit_gb * 1e9, "memory_limit_gb"
    if chunk is None:
        workers = jax.process_count() * (
            _lanes(plan, 1) if on_cpu() else _ACCELERATOR_FACTOR * jax.local_device_count()
        )
        work = math.prod(plan.source.shape) * plan.case_count * plan.slots.count
        chunk = min(workers * min(max(_CHUNK_ENTRIES // work, 1), 1024), plan.drops)
        while chunk > 1 and _needed_bytes(plan, chunk) > min(found, allowed):
            chunk //= 2
    if _needed_bytes(plan, chunk) > allowed:
        raise ValueError(_shortfall(plan, chunk, allowed, limit))
    return chunk


def memory_warnings(plan: Plan, chunk: int) -> list[str]:
    found, limit = _available_bytes()
    if plan.study.memory_limit_gb is None or _needed_bytes(plan, chunk) <= found:
        return []
    return [
        "the run goes on because memory_limit_gb is set, but may be killed: "
        + _shortfall(plan, chunk, found, limit)
    ]
