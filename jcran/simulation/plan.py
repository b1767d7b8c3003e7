"""Checking a study, and working out the cases that it runs."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jcran.base import checks, schema
from jcran.methods import readers_of
from jcran.methods.own import OwnMethod
from jcran.model.lsfd import FEWEST_DRAWS
from jcran.network.clustering import disjoint_groups
from jcran.network.sources import Source, open_source
from jcran.schemes.scheme import Scheme
from jcran.simulation.schedulers import SCHEDULERS, Slots
from jcran.simulation.study import Scheduler, Study
from jcran.simulation.upgrades import Upgrade

DEFAULT_DROPS = 100


class Target(NamedTuple):
    """A mean cell rate: `rate_mbps`, plus a share of the reference's at its highest capacity."""

    rate_mbps: float = 0.0
    share: float = 0.0
    reference: Scheme | None = None


@dataclass(frozen=True)
class Plan:
    """A checked study, its opened source, and the capacities that each scheme runs at.

    `asked` is the schemes as they were given, before equal ones were joined. The run searches for
    the fronthaul at which each scheme in `targets` reaches its own, or for the links to `upgrade`.
    `changed_keys` were not at their defaults in the study as it was given.
    """

    study: Study
    source: Source
    drops: int
    cases: dict[Scheme, tuple[float, ...]]
    asked: tuple[Scheme, ...]
    slots: Slots
    targets: dict[Scheme, Target] = dataclasses.field(default_factory=dict)
    upgrade: Upgrade | None = None
    changed_keys: tuple[str, ...] = ()

    @property
    def double(self) -> bool:
        return self.study.precision == "float64"

    @property
    def fronthaul_mbps(self) -> tuple[float, ...]:
        """The mean capacities of all cases, in ascending order."""
        assert self.study.fronthaul_mbps is not None
        return self.study.fronthaul_mbps

    @property
    def tasks_a_drop(self) -> int:
        """The cases of a drop: one for each scheme, capacity, fading draw and subband."""
        return sum(map(len, self.cases.values())) * self.source.samples_a_drop

    def joined_draws(self, scheme: Scheme) -> int:
        """The fading draws in one of the scheme's problems."""
        return self.source.fading_draws if scheme.limits_row.fading_draws else 1

    def joined_samples(self, scheme: Scheme) -> int:
        """F of the scheme's problems. They are flat if it is 1."""
        joins = scheme.limits_row.subbands and scheme.decoding is None
        return self.joined_draws(scheme) * self.source.subbands if joins else 1

    def link_shares(self, scheme: Scheme) -> Float[np.ndarray, " L"]:
        """Each link's capacity over the mean, before any training."""
        shares = np.array(self.study.fronthaul_shares or self.source.link_shares, float)
        return shares / shares.mean() if scheme.split_row.as_given else np.ones_like(shares)

    def untrained_mbps(
        self, scheme: Scheme, means: Sequence[float]
    ) -> Float[np.ndarray, "means L"]:
        """Each link's capacity at each of these means, before any training."""
        shares = self.link_shares(scheme)
        return np.where(shares > 0, np.array(means)[:, None], 0) * shares

    def groups(self, scheme: Scheme) -> Int[np.ndarray, " L"]:
        """The label of each BS's disjoint cluster."""
        stations, layout = self.source.shape[0], self.source.layout
        if layout is None or not scheme.clustering_row.grouped:
            return np.arange(stations)
        return _disjoint_groups(tuple(layout.centres[:stations].tolist()), scheme.cluster_size)

    def with_target(self, rate_mbps: float, schemes: Iterable[Scheme] | None = None) -> "Plan":
        """The plan with one target for these schemes, or for all."""
        targets = dict.fromkeys(self.cases if schemes is None else schemes, Target(rate_mbps))
        return dataclasses.replace(self, targets=targets)

    def data_share(self, scheme: Scheme) -> float | None:
        """The share of the samples that pilots leave, if the scheme has any."""
        scenario = self.study.scenario
        if scenario.pilot_length is None or not scheme.csi_row.from_pilots:
            return None
        return 1 - scenario.pilot_length / scenario.coherence_length

    def designer(self, scheme: Scheme) -> Scheme:
        """The scheme of each design. Those that share the time maximise a weighted sum rate."""
        if self.slots.sharing is None:
            return scheme
        return dataclasses.replace(scheme, utility=Scheme.utility)

    def config(self) -> dict[str, Any]:
        """The study as plain values."""
        values = dataclasses.asdict(dataclasses.replace(self.study, schemes=()))
        return values | {"schemes": [scheme.as_stored() for scheme in self.study.schemes]}

    def identity(self) -> dict[str, Any]:
        """All that decides the result of a drop, but for the code of a user's own method."""
        values = self.config()
        for key in ("drops", "chunk_size", "memory_limit_gb", "outage_mbps", "power_model"):
            del values[key]
        values["schemes"] = {scheme.name: capacities for scheme, capacities in self.cases.items()}
        values["scenario"] |= self.source.identity()
        return values


def make_plan(study: Study, cases: dict[Scheme, tuple[float, ...]] | None = None) -> Plan:
    """Check a study. `cases` picks its schemes and capacities, where not all pairs are wanted."""
    if cases is not None:
        if study.total_fronthaul_mbps is not None:
            raise ValueError("this report sets each link's capacity: unset total_fronthaul_mbps")
        study = dataclasses.replace(
            study, schemes=tuple(cases), fronthaul_mbps=sum(cases.values(), ())
        )
    study = schema.build(Study, study)
    asked = _numbered(study.schemes)
    source = open_source(study.scenario, study.seed, study.precision == "float64")
    schemes = tuple(dict.fromkeys(each.normalised().sized_for(source.shape[0]) for each in asked))
    of_totals = [total / source.shape[0] for total in study.total_fronthaul_mbps or ()]
    means = tuple(sorted(set(of_totals or study.fronthaul_mbps or [_own_mean_mbps(source)])))
    changed = tuple(schema.changed(study))
    study = dataclasses.replace(study, schemes=schemes, fronthaul_mbps=means)
    drops = study.drops or (DEFAULT_DROPS if math.isinf(source.available) else source.available)
    if drops > source.available:
        raise ValueError(
            f"drops is {drops}, but the file holds {source.available}; drops=null takes them all"
        )
    cases = cases or dict.fromkeys(schemes, means)
    kind = SCHEDULERS[study.scheduler.kind]
    own_keys = {key: getattr(study.scheduler, key) for key in kind.keys}
    slots = kind.slots(*source.shape[:2], source.cells, **own_keys)
    plan = Plan(study, source, int(drops), cases, asked, slots, changed_keys=changed)
    _check_sizes(plan)
    for scheme in schemes:
        _check_scheme(plan, scheme)
    return plan


@functools.lru_cache(64)
def _disjoint_groups(centres: tuple[complex, ...], size: int) -> Int[np.ndarray, " L"]:
    return disjoint_groups(np.array(centres), size)


def _own_mean_mbps(source: Source) -> float:
    if source.sites is None or source.sites.fronthaul_mbps is None:
        raise ValueError(
            "fronthaul_mbps must be a number or a list, unless scenario.sites_file has a column "
            "of fronthaul"
        )
    return float(source.sites.fronthaul_mbps.mean())


def _check_sizes(plan: Plan) -> None:
    study, (stations, users, antennas, user_antennas) = plan.study, plan.source.shape
    checks.sizes(stations, users, antennas, user_antennas, study.streams)
    plan.source.check()
    for key, values, size in (
        ("fronthaul_shares", study.fronthaul_shares, stations),
        ("scheduler.weights", study.scheduler.weights, users),
    ):
        if values is not None and (len(values) != size or not any(values)):
            raise ValueError(f"{key} must list {size} numbers, not all of them zero")
    if study.solver.rho and not any("rho" in s.method_row.solver_keys for s in study.schemes):
        raise ValueError(f"solver.rho belongs to method {readers_of('rho')}, which no scheme uses")


def _check_scheme(plan: Plan, scheme: Scheme) -> None:
    stations, clustering, split = plan.source.shape[0], scheme.clustering_row, scheme.split_row
    if scheme.is_downlink:
        _check_downlink(plan, scheme)
    clustered = clustering.clusters is not None
    partial = scheme.cluster_size not in (1, stations)
    overlapping = clustered and not clustering.grouped and partial
    if clustering.needs_pilots and plan.source.pilot_count is None:
        raise ValueError(
            f"clustering {clustering.name} goes by the pilots: set scenario.pilot_length, with "
            "csi=perfect for exact channels, or else clustering=none"
        )
    if scheme.decoding is not None:
        _check_distributed(plan, scheme)
    if clustering.needs_pilots or plan.data_share(scheme) or scheme.power_control_row.exponent:
        plan.source.require_prior()
    if plan.joined_samples(scheme) > 1:
        scheme.check_wideband(split.optimised, "set limits=per_subband")
        if plan.slots.sharing is not None:
            raise ValueError(
                f"a wideband design does not take scheduler {plan.study.scheduler.kind}. Use "
                "scheduler=all with a fair utility, or set limits=per_subband"
            )
    plan.designer(scheme).check(clustered, overlapping, split.optimised)
    if (scheme.cluster_size or 1) > stations:
        raise ValueError(f"cluster_size must be at most the number of cells, {stations}")
    if plan.source.layout is None and clustering.grouped:
        raise ValueError(
            "disjoint clustering needs fixed positions, which a file of channels or a random "
            "scenario.placement lacks: use user_centric"
        )
    if plan.source.layout is None and split.trained_by is not None:
        raise ValueError(
            f"split {split.name} trains on more drops of the same BSs, which a file of channels or "
            "a random scenario.placement lacks: set fronthaul_shares"
        )
    if split.optimised and not all(0 < capacity < math.inf for capacity in plan.cases[scheme]):
        raise ValueError(f"split {split.name} needs a positive, finite fronthaul_mbps")


def _check_downlink(plan: Plan, scheme: Scheme) -> None:
    scheme.check(False, False, False)
    for refused, what in (
        (plan.data_share(scheme), "estimated channels: set csi=perfect"),
        (plan.source.subbands > 1, "subbands: unset scenario.subbands"),
        (plan.slots.sharing is not None, "time sharing: use scheduler=all with a fair utility"),
        (
            plan.source.antennas is not None,
            "BSs that differ in their antennas: set scenario.columns.antennas=none",
        ),
    ):
        if refused:
            raise ValueError(f"link downlink does not take {what}")


def _check_distributed(plan: Plan, scheme: Scheme) -> None:
    source, method = plan.source, f"method {scheme.method_row.name}"
    if source.fading_draws < FEWEST_DRAWS:
        raise ValueError(
            f"{method} takes its statistics from the fading draws of each placement, and needs at "
            f"least {FEWEST_DRAWS}: set scenario.fading_draws. For a file, use lsfd_rates"
        )
    if source.shape[3] > 1:
        raise ValueError(f"{method} needs scenario.user_antennas=1")
    if plan.study.scheduler.kind != Scheduler.kind:
        raise ValueError(f"{method} serves all users at once: use scheduler={Scheduler.kind}")


def _numbered(schemes: tuple[Scheme, ...]) -> tuple[Scheme, ...]:
    """Different functions of one name are all numbered, so that the bare name picks none."""
    namesakes = collections.defaultdict(list)
    for method in dict.fromkeys(scheme.method for scheme in schemes):
        if isinstance(method, OwnMethod):
            namesakes[method.name].append(method)
    numbered: dict[Any, OwnMethod] = {
        method: dataclasses.replace(method, name=f"{name}#{number}")
        for name, methods in namesakes.items()
        for number, method in enumerate(methods, 1)
        if len(methods) > 1
    }
    return tuple(
        dataclasses.replace(scheme, method=numbered.get(scheme.method, scheme.method))
        for scheme in schemes
    )
