"""The description of a Monte Carlo study."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

from jcran import options
from jcran.base import checks, schema
from jcran.base.schema import Usual, setting
from jcran.network.parameters import FileScenario, Network
from jcran.network.sources import FileSource, GeneratedSource, Source
from jcran.options import Options

CLUSTERINGS = ("none", "disjoint", "disjoint_network", "user_centric")
SPLITS = ("given", "equal", "fixed", "adaptive")
DEFAULT_DROPS = 100
SCHEDULERS = ("all", "proportional_fair", "round_robin")
USUAL_RATE = Usual(0, 9e4, "Mbps, not bit/s")
USUAL_FRONTHAUL = Usual(0, 9e5, "Mbps, not bit/s; inf is no limit")


@dataclass(frozen=True)
class Scheme:
    """One way to run the network.

    `disjoint` clusters are designed one by one, and `disjoint_network` ones together. `split`
    shares the fronthaul among the links: as `given` by the scenario, `equal`ly, `adaptive`ly in
    each drop, or `fixed` at the mean adaptive split of separate training drops.
    """

    method: str = setting("sca", choices=options.METHODS)
    compression: str = setting("single_user", choices=options.COMPRESSIONS)
    receiver: str = setting("sic", choices=options.RECEIVERS)
    clustering: str = setting("none", choices=CLUSTERINGS)
    cluster_size: int = 1
    split: str = setting("given", choices=SPLITS)

    @property
    def name(self) -> str:
        parts = [self.method, *[self.compression] * (self.method != "baseline"), self.receiver]
        parts += [f"{self.clustering}_{self.cluster_size}"] * (self.clustering != "none")
        return "/".join(parts + [self.split] * (self.split != "given"))

    @property
    def options(self) -> Options:
        coordination = "local" if self.clustering == "disjoint" else "network"
        return Options(self.method, self.compression, self.receiver, coordination)

    def normalised(self) -> "Scheme":
        """Reset the fields that have no effect, so that equal schemes compare equal."""
        if self.method == "baseline":
            return Scheme(
                "baseline",
                receiver=self.receiver,
                split="equal" if self.split == "equal" else "given",
            )
        return dataclasses.replace(self, cluster_size=1) if self.clustering == "none" else self


@dataclass(frozen=True)
class Scheduler:
    """Who sends in each slot, and with what weight. The channel stays fixed over a drop's slots."""

    kind: str = setting("all", choices=SCHEDULERS)
    slots: int = 40
    initial_rate_mbps: float = setting(1.0, above=0, usual=USUAL_RATE)
    users_per_slot: int = 2
    weights: tuple[float, ...] | None = setting(None, least=0)
    weight_spread: float = setting(0.0, least=0, most=10)


@dataclass(frozen=True)
class Solver:
    max_iterations: int = setting(options.MAX_ITERATIONS, least=0)
    tolerance: float = setting(options.TOLERANCE, least=0)
    rho: float = setting(0.0, least=0)


@dataclass(frozen=True)
class Study:
    """Every scheme at every capacity, on the same drops. The fields are the config's keys.

    `fronthaul_mbps` is the mean capacity of a link. `drops=None` takes all of a file's drops, or
    generates 100.
    """

    scenario: Network | FileScenario = Network()  # noqa: RUF009  (frozen)
    schemes: tuple[Scheme, ...] = (Scheme(),)
    fronthaul_mbps: tuple[float, ...] = setting(
        (120.0,), least=0, most=math.inf, usual=USUAL_FRONTHAUL
    )
    fronthaul_shares: tuple[float, ...] | None = setting(None, least=0)
    scheduler: Scheduler = Scheduler()
    solver: Solver = Solver()
    streams: int = 1
    drops: int | None = setting(None, most=2**30)
    training_drops: int = setting(32, most=4096)
    seed: int = setting(0, least=0)
    precision: str = setting("float64", choices=("float64", "float32"))
    upper_bound: bool = False
    save_designs: bool = False
    chunk_size: int | None = None
    memory_limit_gb: float | None = setting(
        None, above=0, usual=Usual(0, 1999, "GB, not MB or bytes")
    )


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

    @property
    def double(self) -> bool:
        return self.study.precision == "float64"

    @property
    def case_count(self) -> int:
        return sum(map(len, self.cases.values()))

    @property
    def served(self) -> int:
        """Users a slot from each group of the source's users."""
        stations, users = self.source.shape[:2]
        scheduler, cells = self.study.scheduler, self.source.cells
        return (
            scheduler.users_per_slot * stations // cells
            if scheduler.kind == "round_robin"
            else users // cells
        )

    @property
    def slots(self) -> int:
        """Round-robin runs until it would repeat itself."""
        if self.study.scheduler.kind == "proportional_fair":
            return self.study.scheduler.slots
        group = self.source.shape[1] // self.source.cells
        return group // math.gcd(group, self.served)

    def identity(self) -> dict[str, Any]:
        """All that decides the result of a drop."""
        values = dataclasses.asdict(self.study)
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
    asked = study.schemes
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
    plan = Plan(study, source, int(drops), cases, asked)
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
    if plan.served * plan.source.cells > users:
        raise ValueError(
            f"scheduler.users_per_slot must be at most the users a cell, {users // stations}"
        )
    if study.solver.rho and all(scheme.method != "sca_plain" for scheme in study.schemes):
        raise ValueError("solver.rho belongs to method sca_plain, which no scheme uses")


def _check_scheme(plan: Plan, scheme: Scheme) -> None:
    stations, shared = plan.source.shape[0], scheme.split in ("fixed", "adaptive")
    overlapping = scheme.clustering == "user_centric" and 1 < scheme.cluster_size < stations
    scheme.options.check_structure(scheme.clustering != "none", overlapping, shared)
    if scheme.cluster_size > stations:
        raise ValueError(f"cluster_size must be at most the number of cells, {stations}")
    if plan.source.layout is None and scheme.clustering.startswith("disjoint"):
        raise ValueError(
            "disjoint clustering needs positions, which a file lacks: use user_centric"
        )
    if plan.source.layout is None and scheme.split == "fixed":
        raise ValueError(
            "split fixed trains on drops of its own, which a file lacks: set fronthaul_shares"
        )
    if shared and not all(0 < capacity < math.inf for capacity in plan.cases[scheme]):
        raise ValueError(f"split {scheme.split} needs a positive, finite fronthaul_mbps")
