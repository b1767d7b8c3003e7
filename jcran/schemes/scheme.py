"""The one record of how a network is run. Each kernel is compiled for one of these."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from jcran import methods
from jcran.base.checks import Tensor
from jcran.base.choices import Table
from jcran.base.schema import setting
from jcran.methods import METHODS, baseline, time_sharing
from jcran.methods.ignoring_error import IgnoringError
from jcran.methods.method import Given, Goal, Method, Settings
from jcran.model.compressions import COMPRESSIONS
from jcran.model.compressions.compression import Compression, quantized_by
from jcran.model.quantizers import QUANTIZERS
from jcran.model.quantizers.quantization import Quantization
from jcran.model.quantizers.transforms import TRANSFORMS
from jcran.model.receivers import RECEIVERS
from jcran.model.receivers.receiver import Receiver
from jcran.model.scoring import needs_disjoint_clusters
from jcran.model.utilities import UTILITIES
from jcran.model.utilities.utility import Utility
from jcran.network import clustering
from jcran.network.drop import Drop
from jcran.problem import Problem
from jcran.schemes import quantizing
from jcran.schemes.clusterings import CLUSTERINGS, Clustering
from jcran.schemes.csi import CSI, CSI_KINDS
from jcran.schemes.splits import SPLITS, Split
from jcran.solution import Schedule, Solution

TABLES: dict[str, Table] = {
    table.key: table
    for table in (
        METHODS,
        COMPRESSIONS,
        RECEIVERS,
        CLUSTERINGS,
        SPLITS,
        UTILITIES,
        CSI_KINDS,
        QUANTIZERS,
        TRANSFORMS,
    )
}


@dataclasses.dataclass(frozen=True)
class Scheme:
    """One way to run the network. `jcran --help` lists the choices.

    Args:
        method: A name, or your own `function(problem) -> (beamformers, quantizers)` for one drop.
            That may also be named as "package.module.function".
        compression: How the BSs compress, and so what each link's load is.
        receiver: How the central processor decodes, and so what each user's rate is.
        clustering: Which BSs each user is decoded from.
        cluster_size: The BSs in a cluster. Disjoint and user-centric clusterings need it.
        split: How the fronthaul is shared among the links.
        utility: What is maximised: `sum`, `log` or `min`.
        csi: What is known of the channels, where the scenario has pilots.
        quantizer: The paper's `ideal` one, or one that can be built.
        transform: What a real quantizer acts on.
        max_dimensions: The most that a BS forwards. None is all of its antennas.
    """

    method: str | Callable | Method = setting("sca", check=methods.checked)  # noqa: RUF009
    compression: str = setting("single_user", choices=COMPRESSIONS)
    receiver: str = setting("sic", choices=RECEIVERS)
    clustering: str = setting("none", choices=CLUSTERINGS)
    cluster_size: int | None = None
    split: str = setting("given", choices=SPLITS)
    utility: str = setting("sum", choices=UTILITIES)
    csi: str = setting("estimated", choices=CSI_KINDS)
    quantizer: str = setting("ideal", choices=QUANTIZERS)
    transform: str = setting("designed", choices=TRANSFORMS)
    max_dimensions: int | None = None

    @property
    def method_row(self) -> Method:
        method = methods.checked("method", self.method)
        return method if isinstance(method, Method) else METHODS[method]

    @property
    def compression_row(self) -> Compression:
        return quantized_by(COMPRESSIONS[self.compression], self.quantization)

    @property
    def quantization(self) -> Quantization:
        rows = QUANTIZERS[self.quantizer], TRANSFORMS[self.transform]
        return Quantization(*rows, self.max_dimensions)

    @property
    def receiver_row(self) -> Receiver:
        return RECEIVERS[self.receiver]

    @property
    def clustering_row(self) -> Clustering:
        return CLUSTERINGS[self.clustering]

    @property
    def split_row(self) -> Split:
        return SPLITS[self.split]

    @property
    def utility_row(self) -> Utility:
        return UTILITIES[self.utility]

    @property
    def csi_row(self) -> CSI:
        return CSI_KINDS[self.csi]

    @property
    def _designing_method(self) -> Method:
        method = self.method_row
        return IgnoringError.of(method) if self.csi_row.ignores_error else method

    @property
    def goal(self) -> Goal:
        local = self.clustering_row.local
        return Goal(self.receiver_row, self.compression_row, self.utility_row, local)

    @property
    def name(self) -> str:
        """Its label along the `scheme` dimension of results."""
        method = self.method_row
        parts = [method.name, *[self.compression] * method.cooperative, self.receiver]
        if self.clustering_row.clusters is not None:
            size = f"_{self.cluster_size or 1}" * self.clustering_row.sized
            parts.append(self.clustering + size)
        for key in ("split", "utility", "csi", "quantizer", "transform"):
            parts += [value := getattr(self, key)] * (value != getattr(Scheme, key))
        return "/".join(parts + [f"dimensions_{self.max_dimensions}"] * bool(self.max_dimensions))

    def as_stored(self) -> dict[str, Any]:
        """The fields, with only a name for a function, and 1 for no `cluster_size`."""
        return vars(self) | {"method": self.method_row.name, "cluster_size": self.cluster_size or 1}

    def unused_keys(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        if not self.method_row.cooperative:
            keys = ["compression", "clustering", "cluster_size", *quantizing.KEYS]
            keys += ["split"] * self.split_row.optimised
            return dict.fromkeys(keys, f"method is {self.method_row.name}")
        unused, quantizer = {}, self.quantization.quantizer
        if not self.clustering_row.sized:
            unused["cluster_size"] = f"clustering is {self.clustering}"
        if not (quantizer.scalar and quantizer.takes_transform):
            unused["transform"] = f"quantizer is {self.quantizer}"
        return unused

    def normalised(self) -> "Scheme":
        """Reset the fields that have no effect, so that equal schemes compare equal."""
        return dataclasses.replace(
            self, **{key: getattr(Scheme, key) for key in self.unused_keys()}
        )

    def sized_for(self, stations: int) -> "Scheme":
        """Ask for a `cluster_size` that is needed and not set, unless there is only one BS."""
        if self.cluster_size is not None or not self.clustering_row.sized:
            return self
        if stations > 1:
            raise ValueError(
                f"clustering {self.clustering} needs the number of BSs in a cluster: set "
                f"cluster_size, from cluster_size=1 (no cooperation) to cluster_size={stations}"
            )
        return dataclasses.replace(self, cluster_size=1)

    @property
    def clustered(self) -> bool:
        """Whether a study decodes each user from only some of the BSs."""
        return not self.method_row.cooperative or self.clustering_row.clusters is not None

    @property
    def largest_cluster(self) -> int | None:
        """In a study, unless it may hold any number of BSs."""
        return (
            (self.cluster_size or 1)
            if self.clustering_row.sized or self.method is baseline.IN_OWN_CELLS
            else None
        )

    def known_of(self, drop: Drop) -> Drop:
        return drop if self.csi_row.from_pilots else drop._replace(estimate=None)

    def clusters(self, drop: Drop, groups: Int[Tensor, " L"]) -> Bool[Tensor, "K L"] | None:
        if self.method is baseline.IN_OWN_CELLS:
            return clustering.disjoint(jnp.arange(len(groups)), drop.serving)
        choose = self.clustering_row.clusters
        return None if choose is None else choose(drop, groups, self.cluster_size or 1)

    @property
    def joint(self) -> bool:
        """Whether its iterations ascend the true objective, and not that of a simpler problem."""
        return self.method_row.joint and not (
            self.clustering_row.local or self.csi_row.ignores_error
        )

    @property
    def needs_disjoint_clusters(self) -> bool:
        local = self.clustering_row.local
        needed = needs_disjoint_clusters(self.receiver_row, self.compression_row, local)
        return needed and self.method_row.cooperative

    def check(self, clustered: bool, overlapping: bool, shared_budget: bool) -> None:
        """Refuse choices that do not go together, or that have no meaning for such a problem."""
        method, compression = self.method_row, self.compression_row
        local = self.clustering_row.local
        quantizing.check(method, compression, shared_budget)
        achievable = f"use compression {COMPRESSIONS.names(lambda row: row.achievable)}"
        if not compression.achievable and not method.takes_relaxations:
            raise ValueError(f"method {method.name} fills each link on its own: {achievable}")
        if method.needs_gradient and not self.utility_row.smooth:
            raise ValueError(
                f"method {method.name} needs a gradient, which utility {self.utility} lacks: use "
                f"method {METHODS.names(lambda row: row.joint and not row.needs_gradient)}"
            )
        if not method.cooperative and self.compression != Scheme.compression:
            raise ValueError(
                f"method {method.name} quantizes nothing: leave compression at {Scheme.compression}"
            )
        if overlapping and self.needs_disjoint_clusters:
            raise ValueError(
                "overlapping clusters need receiver "
                f"{RECEIVERS.names(lambda row: not row.cancels)}, compression "
                f"{COMPRESSIONS.names(lambda row: not row.side_information)} and coordination "
                "network: all others work within disjoint clusters"
                + f". Here clustering is {self.clustering}"
                * (self.clustering != Scheme.clustering)
            )
        if local and not clustered:
            raise ValueError("coordination local designs each cluster alone, so it needs clusters")
        if not compression.achievable and (clustered or shared_budget):
            raise ValueError(
                f"compression {compression.name} takes neither clusters nor a shared budget: "
                + achievable
            )
        if shared_budget and (local or not method.shares_budget):
            raise ValueError(
                f"a shared budget needs method {METHODS.names(lambda row: row.shares_budget)}, "
                "or your own, and coordination network"
            )

    def prepared(self, example: Callable[[], Problem]) -> tuple["Scheme", tuple[Array, ...]]:
        """Ready to solve drops like the example, with the `Settings.captured` that it needs."""
        method = self.method_row
        ready, captured = self._designing_method.prepared(example, self.goal)
        return self if ready is method else dataclasses.replace(self, method=ready), captured

    def solve_drop(self, problem: Problem, given: Given, settings: Settings) -> Solution:
        return self._designing_method.solve(problem, given, settings, self.goal)

    def schedule_drop(
        self, problem: Problem, given: Given, settings: Settings, limits: time_sharing.Limits
    ) -> Schedule:
        """The method must have been prepared for the weighted sum rate."""
        return time_sharing.schedule(
            self._designing_method, problem, given, settings, self.goal, limits
        )


SCHEME_KEYS = [field.name for field in dataclasses.fields(Scheme)]
