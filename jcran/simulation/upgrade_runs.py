"""The study behind a plan of upgrades: it admits users, on the links that the search asks for."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jcran.methods.targets import ADMISSION
from jcran.network.parameters import FileScenario
from jcran.schemes.scheme import Scheme
from jcran.simulation.checkpoint import Chunks
from jcran.simulation.chunk import FIRST_TRAINING_DROP, ChunkSolver, Rerun
from jcran.simulation.ergodic import Rows
from jcran.simulation.plan import Plan, make_plan
from jcran.simulation.study import Scheduler, Study
from jcran.simulation.upgrades import Search, Upgrade
from jcran.solution import Status

_GRID_MBPS = 20.0  # of each link, where neither a file nor a key says what exists
_KEPT = "rate_mbps", "status", "load_mbps", "price"


def plan(study: Study, upgrade: Upgrade) -> Plan:
    """The study of today's links. Its weights are the target, in bits a sample of data."""
    scenario, scheme = study.scenario, study.schemes[0]
    if isinstance(scenario, FileScenario):
        raise ValueError(
            "report upgrade draws further drops of the same BSs, which a file of channels lacks"
        )
    if study.fronthaul_mbps is None and scenario.sites_file is None:
        study = dataclasses.replace(study, fronthaul_mbps=(_GRID_MBPS,))
    asked = make_plan(study)
    stations, users = asked.source.shape[:2]
    for refused, need in (
        (len(asked.cases) > 1, "one scheme: give each of its keys one value"),
        (
            len(asked.fronthaul_mbps) > 1 or np.isinf(asked.fronthaul_mbps[0]),
            "one finite fronthaul_mbps, for the links that exist",
        ),
        (
            (scheme.method, scheme.utility) != (Scheme.method, Scheme.utility),
            "method and utility unset, since it designs for the target",
        ),
        (scheme.is_downlink, "link=uplink"),
        (scheme.split_row.optimised, "the links that exist: use split=given"),
        (scheme.clustering_row.local, "all clusters designed together: use disjoint_network"),
        (scheme.csi_row.ignores_error, "a design that knows of the error: use csi=estimated"),
        (study.scheduler != Scheduler(), "scheduler=all, without weights"),
        (asked.source.layout is None, "BSs that stay in place: set scenario.placement=grid"),
        (
            asked.joined_samples(scheme) < asked.source.samples_a_drop,
            "one design for a drop's subbands and draws: set limits=long_term",
        ),
        (
            len(upgrade.link_costs or [1]) not in (1, stations),
            f"{stations} upgrade.link_costs, or one",
        ),
    ):
        if refused:
            raise ValueError(f"report upgrade needs {need}")
    bits = upgrade.target_rate_mbps / scenario.bandwidth_mhz / (asked.data_share(scheme) or 1)
    admitting = dataclasses.replace(
        study,
        schemes=(dataclasses.replace(scheme, method=ADMISSION, utility="min"),),
        scheduler=Scheduler(weights=(bits,) * users),
        outage_mbps=upgrade.target_rate_mbps,
    )
    return dataclasses.replace(
        make_plan(admitting), upgrade=upgrade, changed_keys=asked.changed_keys
    )


class OtherLinks(Rerun):
    """The study on other links, for its own drops or for the training drops."""

    kept = _KEPT

    def __init__(
        self, solver: ChunkSolver, links_mbps: Float[np.ndarray, " L"], training: bool
    ) -> None:
        plan, name = solver.plan, hashlib.sha256(links_mbps.tobytes()).hexdigest()[:16]
        if training:
            plan = dataclasses.replace(plan, drops=plan.study.training_drops)
        super().__init__(solver, plan, f"{'training' if training else 'upgraded'}/{name}")
        self._first, self.padded_drops = FIRST_TRAINING_DROP * training, solver.padded_drops
        self.capacities_mbps: Any = lambda scheme: links_mbps[None]

    def compute(self, start: int, stop: int) -> Rows:
        return super().compute(self._first + start, self._first + stop)


def search(
    solver: ChunkSolver, own: Chunks, completed: Callable[[OtherLinks], Chunks]
) -> dict[str, Any]:
    """The plan's steps, as variables of the results. `own` holds today's drops."""
    plan, upgrade = solver.plan, solver.plan.upgrade
    assert upgrade is not None
    (scheme,), mhz = plan.cases, plan.study.scenario.bandwidth_mhz

    def outage_percent(links_mbps: Float[np.ndarray, " L"]) -> float:
        rows = _read(completed(OtherLinks(solver, links_mbps, training=True)))
        if (rows["status"] == Status.FAILED).any():
            raise ValueError("a training drop failed numerically: try precision=float64")
        return 100 * float((rows["rate_mbps"] < upgrade.target_rate_mbps).mean())

    links = zip(
        solver.capacities_mbps(scheme)[0].tolist(), plan.source.antenna_counts.tolist(), strict=True
    )
    ladders = [upgrade.ladder_mbps(mbps, antennas, mhz) for mbps, antennas in links]
    found = Search(upgrade, ladders, plan.source.shape[1], outage_percent)
    steps = found.steps()
    capacities = np.array([found.capacities_mbps(step) for step in steps])
    later = (completed(OtherLinks(solver, each, training=False)) for each in capacities[1:])
    rows = [_read(chunks) for chunks in (own, *later)]
    axes = {"rate_mbps": ["user"], "status": [], "load_mbps": ["station"], "price": ["station"]}
    return {
        "step": ("step", np.arange(len(steps))),
        "upgrade_capacity_mbps": (("step", "station"), capacities),
        "upgrade_cost": ("step", [found.cost(step) for step in steps]),
        "upgrade_training_outage_percent": found.outage(steps[-1]),
        "upgrade_least_outage_percent": found.known.get(found.top, np.nan),
    } | {
        f"upgrade_{name}": (("step", "drop", *axes[name]), [each[name] for each in rows])
        for name in _KEPT
    }


def _read(chunks: Chunks) -> Rows:
    parts = [chunks.load(span) for span in chunks.spans()]
    return {name: np.concatenate([part[name][:, 0, 0] for part in parts]) for name in _KEPT}
