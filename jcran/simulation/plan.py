"""Checking a study, and working out the cases that it runs."""

import collections
import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from jcran.base import checks, schema
from jcran.methods import readers_of
from jcran.network.parameters import FileScenario
from jcran.network.sources import FileSource, GeneratedSource, Source
from jcran.schemes.scheme import Scheme
from jcran.simulation.schedulers import SCHEDULERS
from jcran.simulation.schedulers.scheduler import Slots
from jcran.simulation.study import Study

DEFAULT_DROPS = 100


@dataclass(frozen=True)
class Plan:
    """A checked study, its opened source, and the capacities that each scheme runs at.

    `asked` is the schemes as they were given, before equal ones were joined.
    """

    study: Study
    source: Source
    drops: int
    cases: dict[Scheme, tuple[float, ...]]
    asked: tuple[Scheme, ...]
    slots: Slots

    @property
    def double(self) -> bool:
        return self.study.precision == "float64"

    @property
    def case_count(self) -> int:
        return sum(map(len, self.cases.values()))

    def designer(self, scheme: Scheme) -> Scheme:
        """What makes each design. Those that share the time each maximise a weighted sum rate."""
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
        for key in ("drops", "chunk_size", "memory_limit_gb"):
            del values[key]
        values["schemes"] = {scheme.name: capacities for scheme, capacities in self.cases.items()}
        if values["scenario"].pop("path", None) is not None:
            values["scenario"]["file_sha256"] = self.source.fingerprint()
        return values


def make_plan(study: Study, cases: dict[Scheme, tuple[float, ...]] | None = None) -> Plan:
    """Check a study. `cases` picks its schemes and capacities, where not all pairs are wanted."""
    if cases is not None:
        study = dataclasses.replace(
            study, schemes=tuple(cases), fronthaul_mbps=sum(cases.values(), ())
        )
    study = schema.build(Study, study)
    asked = _numbered(study.schemes)
    schemes = tuple(dict.fromkeys(scheme.normalised() for scheme in asked))
    study = dataclasses.replace(
        study, schemes=schemes, fronthaul_mbps=tuple(sorted(set(study.fronthaul_mbps)))
    )
    source: Source
    if isinstance(study.scenario, FileScenario):
        source = FileSource(study.scenario)
    elif study.scenario.cooperating_sites > study.scenario.sites:
        raise ValueError(
            f"scenario.cooperating_sites must be at most scenario.sites, {study.scenario.sites}"
        )
    else:
        source = GeneratedSource(study.scenario, study.seed, study.precision == "float64")
    drops = study.drops or (DEFAULT_DROPS if math.isinf(source.available) else source.available)
    if drops > source.available:
        raise ValueError(
            f"drops is {drops}, but the file holds {source.available}; drops=null takes them all"
        )
    cases = cases or dict.fromkeys(schemes, study.fronthaul_mbps)
    kind = SCHEDULERS[study.scheduler.kind]
    own_keys = {key: getattr(study.scheduler, key) for key in kind.keys}
    slots = kind.slots(*source.shape[:2], source.cells, **own_keys)
    plan = Plan(study, source, int(drops), cases, asked, slots)
    _check_sizes(plan)
    for scheme in schemes:
        _check_scheme(plan, scheme)
    return plan


def _check_sizes(plan: Plan) -> None:
    study, (stations, users, antennas, user_antennas) = plan.study, plan.source.shape
    checks.sizes(stations, users, antennas, user_antennas, study.streams)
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
    clustered = clustering.clusters is not None
    overlapping = clustered and not clustering.grouped and 1 < scheme.cluster_size < stations
    plan.designer(scheme).check(clustered, overlapping, split.optimised)
    if scheme.cluster_size > stations:
        raise ValueError(f"cluster_size must be at most the number of cells, {stations}")
    if plan.source.layout is None and clustering.grouped:
        raise ValueError(
            "disjoint clustering needs positions, which a file lacks: use user_centric"
        )
    if plan.source.layout is None and split.trained_by is not None:
        raise ValueError(
            f"split {split.name} trains on drops of its own, which a file lacks: "
            "set fronthaul_shares"
        )
    if split.optimised and not all(0 < capacity < math.inf for capacity in plan.cases[scheme]):
        raise ValueError(f"split {split.name} needs a positive, finite fronthaul_mbps")


def _numbered(schemes: tuple[Scheme, ...]) -> tuple[Scheme, ...]:
    """Different functions of one name are all numbered, so that the bare name picks none."""
    namesakes = collections.defaultdict(list)
    for method in dict.fromkeys(scheme.method_row for scheme in schemes):
        namesakes[method.name].append(method)
    numbered = {
        method: dataclasses.replace(method, name=f"{name}#{number}")
        for name, methods in namesakes.items()
        for number, method in enumerate(methods, 1)
        if len(methods) > 1
    }
    return tuple(
        dataclasses.replace(scheme, method=numbered.get(scheme.method_row, scheme.method))
        for scheme in schemes
    )
