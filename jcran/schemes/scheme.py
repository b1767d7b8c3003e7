"""A scheme: its choices by name, which of them go together, and the options that they make."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Int

from jcran import methods
from jcran.base import checks
from jcran.base.checks import Tensor
from jcran.base.choices import Table
from jcran.base.schema import setting
from jcran.methods import METHODS, baseline, fixed_power
from jcran.methods.ignoring_error import IgnoringError
from jcran.methods.method import Method, Options
from jcran.model.compressions import COMPRESSIONS, Compression
from jcran.model.lsfd import WEIGHTINGS, Decoding
from jcran.model.quantizers import QUANTIZERS
from jcran.model.quantizers.quantization import TRANSFORMS, Quantization
from jcran.model.receivers import RECEIVERS
from jcran.model.receivers.receiver import Receiver
from jcran.model.whitening import Model
from jcran.network import clustering
from jcran.network.drop import Drop
from jcran.optimisation.ascent import Stopping
from jcran.optimisation.utilities import UTILITIES, Utility
from jcran.precoding import methods as precoders
from jcran.precoding import model as precoding
from jcran.schemes.choices import (
    CLUSTERINGS,
    CSI,
    CSI_KINDS,
    LIMITS,
    LINKS,
    POWER_CONTROLS,
    SPLITS,
    Clustering,
    LimitScope,
    PowerControl,
    Split,
)

_COMPRESSIONS: Table = Table(
    "compression", *COMPRESSIONS.values(), *precoding.COMPRESSIONS.values()
)
TABLES: dict[str, Table] = {
    table.key: table
    for table in (
        METHODS,
        _COMPRESSIONS,
        RECEIVERS,
        CLUSTERINGS,
        SPLITS,
        UTILITIES,
        CSI_KINDS,
        QUANTIZERS,
        TRANSFORMS,
        LIMITS,
        WEIGHTINGS,
        POWER_CONTROLS,
        LINKS,
    )
}
_ONLY_UPLINK = "clustering", "split", "quantizer", "max_dimensions"
_DOWNLINK_METHODS = precoders.METHODS.keys() - METHODS.keys()


def _checked_method(key: str, value: Any) -> str | Method:
    is_precoder = isinstance(value, str) and value in precoders.METHODS
    return value if is_precoder else methods.checked(key, value)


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
        limits: What shares the powers and links: the `band`, nothing (`per_subband`), or in the
            `long_term` the fading draws too.
        lsfd: How a distributed method's outputs are weighed: `optimal`, `nearly_optimal` or `none`.
        power_control: `full` or `fractional`, for the methods that do not design the powers.
        link: `uplink` or `downlink`. The downlink has its own methods and compressions.
    """

    method: str | Callable | Method = setting("sca", check=_checked_method)  # noqa: RUF009
    compression: str = setting("single_user", choices=_COMPRESSIONS)
    receiver: str = setting("sic", choices=RECEIVERS)
    clustering: str = setting("none", choices=CLUSTERINGS)
    cluster_size: int | None = None
    split: str = setting("given", choices=SPLITS)
    utility: str = setting("sum", choices=UTILITIES)
    csi: str = setting("estimated", choices=CSI_KINDS)
    quantizer: str = setting("ideal", choices=QUANTIZERS)
    transform: str = setting("designed", choices=TRANSFORMS)
    max_dimensions: int | None = None
    limits: str = setting("band", choices=LIMITS)
    lsfd: str = setting("optimal", choices=WEIGHTINGS)
    power_control: str = setting("full", choices=POWER_CONTROLS)
    link: str = setting("uplink", choices=LINKS)

    @property
    def is_downlink(self) -> bool:
        return LINKS[self.link].downward

    @property
    def method_row(self) -> Method:
        if self.is_downlink:
            return precoders.method_for(self.method)
        if isinstance(self.method, str) and self.method in _DOWNLINK_METHODS:
            raise ValueError(
                f"method {self.method} is for the downlink: set link=downlink in a study, "
                "or call jcran.downlink.solve"
            )
        method = methods.checked("method", self.method)
        return method if isinstance(method, Method) else METHODS[method]

    @property
    def compression_row(self) -> Compression:
        """The uplink's. As under its default, each link of the downlink has a limit of its own."""
        return COMPRESSIONS[Scheme.compression if self.is_downlink else self.compression]

    @property
    def downlink_compression(self) -> precoding.Compression:
        is_default = self.compression == Scheme.compression
        return precoding.INDEPENDENT if is_default else precoding.COMPRESSIONS[self.compression]

    @property
    def quantization(self) -> Quantization:
        rows = QUANTIZERS[self.quantizer], TRANSFORMS[self.transform]
        return Quantization(*rows, self.max_dimensions)

    @property
    def receiver_row(self) -> Receiver:
        return RECEIVERS[self.method_row.receiver or self.receiver]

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
    def limits_row(self) -> LimitScope:
        return LIMITS[self.limits]

    @property
    def power_control_row(self) -> PowerControl:
        return POWER_CONTROLS[self.power_control]

    @property
    def decoding(self) -> Decoding | None:
        """The choices of a distributed scheme. None for any other."""
        if not isinstance(method := self.method_row, fixed_power.Distributed):
            return None
        return Decoding(method.combiner, WEIGHTINGS[self.lsfd], self.utility_row)

    @property
    def model(self) -> Model:
        return Model(self.receiver_row, self.compression_row, self.quantization, self.utility_row)

    def options(self, stopping: Stopping, effort: Any, greedy_start: Any, rho: Any) -> Options:
        """What its kernel is given. A setting that is zero or unread is off, and not compiled."""
        if self.is_downlink:
            model: Any = precoding.Model(self.downlink_compression, self.utility_row)
            return Options(self.method_row, model, stopping)
        method, settings = self.method_row, dict(effort=effort, greedy_start=greedy_start, rho=rho)
        used = {
            key: value
            for key, value in settings.items()
            if key in method.solver_keys and (checks.is_traced(value) or value)
        }
        method = IgnoringError.of(method) if self.csi_row.ignores_error else method
        return Options(method, self.model, stopping, self.clustering_row.local, **used)

    @property
    def name(self) -> str:
        """The scheme's label along the `scheme` dimension of results."""
        method = self.method_row
        parts = [method.name, *[self.compression] * method.cooperative, self.receiver]
        if self.is_downlink:
            parts = [method.name, self.link] + [self.downlink_compression.name] * method.cooperative
        if self.decoding is not None:
            parts = [method.name, f"lsfd_{self.lsfd}"]
        if self.clustering_row.clusters is not None:
            size = f"_{self.cluster_size or 1}" * self.clustering_row.sized
            parts.append(self.clustering + size)
        for key in ("split", "utility", "csi", "quantizer", "transform", "limits", "power_control"):
            parts += [value := getattr(self, key)] * (value != getattr(Scheme, key))
        return "/".join(parts + [f"dimensions_{self.max_dimensions}"] * bool(self.max_dimensions))

    def as_stored(self) -> dict[str, Any]:
        """The fields, with only a name for a function, and 1 for no `cluster_size`."""
        return vars(self) | {"method": self.method_row.name, "cluster_size": self.cluster_size or 1}

    def unused_keys(self) -> dict[str, str]:
        """The fields that have no effect beside the others, each with the reason."""
        method, quantizer = self.method_row, self.quantization.quantizer
        keys = [key for key in ("lsfd", "power_control") if key not in method.scheme_keys]
        keys += ["receiver"] * bool(method.receiver)
        if self.decoding is not None:
            keys += ["compression", "limits"]
        if self.is_downlink:
            keys += ["limits"] + ["compression"] * method.has_white_noise
        if not method.cooperative:
            keys += ["compression", "clustering", "cluster_size", "quantizer", "transform"]
            keys += ["max_dimensions"] + ["split"] * self.split_row.optimised
            return dict.fromkeys(keys, f"method is {method.name}")
        unused = dict.fromkeys(keys, f"method is {method.name}")
        if not self.clustering_row.sized:
            unused["cluster_size"] = f"clustering is {self.clustering}"
        if not (quantizer.scalar and quantizer.takes_transform):
            unused["transform"] = f"quantizer is {self.quantizer}"
        return unused

    def normalised(self) -> "Scheme":
        """Reset the fields that have no effect, so that equal schemes compare equal."""
        changes = {key: getattr(Scheme, key) for key in self.unused_keys()}
        changes["receiver"] = self.receiver_row.name
        scheme = dataclasses.replace(self, **changes)
        if not self.is_downlink:
            return scheme
        return dataclasses.replace(scheme, compression=scheme.downlink_compression.name)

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
    def _in_own_cells(self) -> bool:
        return self.method_row in (baseline.IN_OWN_CELLS, fixed_power.SMALL_CELLS)

    @property
    def largest_cluster(self) -> int | None:
        """The most BSs in a study's cluster, or None if it may hold any number."""
        return self.cluster_size or 1 if self.clustering_row.sized or self._in_own_cells else None

    def clusters(self, drop: Drop, groups: Int[Tensor, " L"]) -> Bool[Tensor, "*batch K L"] | None:
        if self._in_own_cells:
            return clustering.disjoint(np.arange(len(groups)), drop.serving)
        choose = self.clustering_row.clusters
        return None if choose is None else choose(drop, groups, self.cluster_size or 1)

    @property
    def needs_disjoint_clusters(self) -> bool:
        needed = self.model.needs_disjoint_clusters(self.clustering_row.local)
        return needed and self.method_row.cooperative

    def check(self, clustered: bool, overlapping: bool, shared_budget: bool) -> None:
        """Refuse choices that do not go together, or that have no meaning for such a problem."""
        if self.is_downlink:
            return self._check_downlink()
        method, compression = self.method_row, self.compression_row
        local = self.clustering_row.local
        self._check_quantization(shared_budget)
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

    def _check_downlink(self) -> None:
        for key in _ONLY_UPLINK:
            value, default = getattr(self, key), getattr(Scheme, key)
            if value != default and (key != "split" or self.split_row.optimised):
                raise ValueError(
                    f"link downlink does not take {key} {value}: set {key}={default or 'null'}"
                )

    def check_wideband(self, shared_budget: bool, instead: str) -> None:
        """Refuse what cannot share limits among subbands. `instead` is how to do without."""
        method, able = self.method_row, METHODS.names(lambda row: row.takes_subbands)
        for refused, what in (
            (not method.takes_subbands, f"method {method.name} (use {able}, or your own)"),
            (not self.compression_row.achievable, f"compression {self.compression}"),
            (self.clustering_row.local, "coordination local, which clustering disjoint has"),
            (shared_budget, "a shared budget (total_capacity, or split fixed or adaptive)"),
        ):
            if refused:
                raise ValueError(
                    f"a wideband design does not take {what}. "
                    f"To design each subband alone, {instead}"
                )

    def _check_quantization(self, shared_budget: bool) -> None:
        method, compression, quantization = self.method_row, self.compression_row, self.quantization
        if not quantization.constrained:
            return
        quantizer, transform, _ = quantization
        if transform.per_antenna and not quantizer.scalar:
            real = QUANTIZERS.names(lambda row: row.scalar)
            raise ValueError(f"transform {transform.name} needs quantizer {real}")
        asked = f"quantizer {quantizer.name}" if quantizer.scalar else "max_dimensions"
        if not method.takes_quantization:
            able = METHODS.names(lambda row: row.takes_quantization)
            raise ValueError(f"{asked} needs method {able}, or your own, not {method.name}")
        if quantizer.scalar and compression.side_information:
            raise ValueError(
                f"compression {compression.name} needs long blocks for its side information, but "
                f"{asked} takes one sample at a time: use compression "
                f"{COMPRESSIONS.names(lambda row: not row.side_information)}, or quantizer "
                f"{QUANTIZERS.names(lambda row: not row.scalar)}"
            )
        if not compression.achievable:
            raise ValueError(f"compression {compression.name} does not take {asked}")
        if shared_budget and quantization.per_antenna:
            raise ValueError(
                f"{asked} on each antenna cannot share a budget: give each link its own capacity"
            )


SCHEME_KEYS = [field.name for field in dataclasses.fields(Scheme)]
