"""The description of one network, or of a batch of them."""

import copy
import dataclasses
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jcran.base import checks
from jcran.base.batches import Batch, broadcast, expand
from jcran.base.checks import Tensor

# Each array field, with the number of its axes that follow the batch.
RANKS = dict(channel=4, power=1, noise=3, capacity=1, weights=1, clusters=2, total_capacity=0)
RANKS |= dict(channel_error=4, antennas=1)
BY_SUBBAND = ("channel", "noise", "channel_error", "beamformers", "quantizers", "bits")
_OPTIONAL = ("clusters", "total_capacity", "channel_error", "antennas")


class Problems(Batch):
    """What the problems of the uplink and the downlink share: named arrays, and static fields.

    Attributes:
        RANKS: Each array, with the number of its axes that follow the batch.
        USER_AXES: Where the users lie, in those that have them.
    """

    RANKS: ClassVar[dict[str, int]]
    USER_AXES: ClassVar[dict[str, int]]
    COMPLEX: ClassVar[tuple[str, ...]]
    STATIC: ClassVar[tuple[str, ...]]
    DESIGN_NAMES: ClassVar[tuple[str, str]]

    def arrays(self) -> dict[str, Tensor]:
        """The array attributes that are present, by name."""
        return {name: array for name in self.RANKS if (array := getattr(self, name)) is not None}

    def with_arrays(self, **arrays: Tensor | None) -> Self:
        """A copy with some arrays swapped, without checks or broadcasting."""
        problem = copy.copy(self)
        problem.__dict__.update(arrays)
        return problem

    def of_users(self, users: Int[np.ndarray, " k"]) -> Self:
        """The problem of these users alone."""
        axes, arrays = self.USER_AXES, self.arrays()
        names = axes.keys() & arrays.keys()
        return self.with_arrays(**{name: arrays[name].take(users, axes[name]) for name in names})

    def tree_flatten(self) -> tuple[list, tuple]:
        static = tuple(getattr(self, name) for name in self.STATIC)
        return [getattr(self, name) for name in self.RANKS], static

    @classmethod
    def tree_unflatten(cls, static: tuple, arrays: list) -> Self:
        problem = object.__new__(cls)
        problem.__dict__.update(zip((*cls.RANKS, *cls.STATIC), (*arrays, *static), strict=True))
        return problem


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Problems):
    r"""L base stations (BSs) of N antennas hear K users of M antennas.

    BS l receives :math:`\sum_k H_{lk} V_k s_k` plus Gaussian noise. User k sends d streams s of
    unit power through its beamformer V, whose squared norm is at most its `power`.

    Leading axes are a batch, and broadcast across the arguments. `problem[i]` picks from the batch.
    The attributes hold every argument in its full shape. A complex64 or float32 channel is solved
    in float32, any other in float64.

    Args:
        channel: H, as amplitudes; [..., L, K, N, M].
        power: Each user's limit, in any unit; a scalar or [..., K].
        noise: A variance, or covariances [..., L, N, N], in the unit of `power`.
        capacity: Bits per complex sample (Mbps / MHz); a scalar or [..., L]. May be 0 or infinite.
        weights: [..., K], in any order. The default is all ones.
        streams: Data streams a user (d).
        clusters: Boolean [..., K, L]: the BSs that each user is decoded from.
        total_capacity: A limit on the sum of all loads, in bits per complex sample;
            a scalar or [...].
        cluster_size: The most BSs in a cluster. It only speeds up `clusters` that are traced.
        channel_error: C, as a variance or covariances [..., L, K, N, N], in the unit of H squared.
            `channel` is then an estimate, and each column of its error has the covariance C. That
            counts as noise, times the power that the user sends, in the rates and the loads.
        wideband: `channel` is [..., F, L, K, N, M], for F subbands, and V and A have that axis too.
            Powers, loads and rates are means over the subbands. `noise` and `channel_error` hold
            for every subband, unless they have all of the channel's leading axes, F included.
        antennas: [..., L]. BS l has only its first so many. The others hear nothing, whatever the
            arrays hold for them, and are never sent or charged.
    """

    channel: Complex[Tensor, "*batch L K N M"]
    power: Float[Tensor, "*batch K"]
    noise: Complex[Tensor, "*batch L N N"]
    capacity: Float[Tensor, "*batch L"]
    weights: Float[Tensor, "*batch K"]
    streams: int
    clusters: Bool[Tensor, "*batch K L"] | None
    total_capacity: Float[Tensor, "*batch"] | None
    cluster_size: int | None
    channel_error: Complex[Tensor, "*batch L K N N"] | None
    wideband: bool
    antennas: Int[Tensor, "*batch L"] | None

    RANKS = RANKS
    USER_AXES: ClassVar = dict(channel=-3, channel_error=-3, power=-1, weights=-1, clusters=-2)
    COMPLEX = "channel", "noise", "channel_error"
    STATIC = "streams", "cluster_size", "wideband"
    DESIGN_NAMES = "beamformers", "quantizers"

    def __init__(
        self,
        channel: Any,
        power: Any,
        noise: Any,
        capacity: Any,
        weights: Any = None,
        streams: int = 1,
        clusters: Any = None,
        total_capacity: Any = None,
        cluster_size: int | None = None,
        channel_error: Any = None,
        wideband: bool = False,
        antennas: Any = None,
    ) -> None:
        if not isinstance(wideband, bool | np.bool_):
            raise ValueError(f"wideband must be true or false, not {wideband!r}")
        channel, streams = channel_and_streams(channel, streams, wideband)
        stations, users, size, _ = channel.shape[-4:]
        arrays = {
            "channel": channel,
            "power": amounts("power", power, users, "K"),
            "noise": _covariances("noise", noise, (stations, size, size), "L, N, N"),
            "capacity": amounts("capacity", capacity, stations, "L", unlimited=True),
            "weights": amounts("weights", 1.0 if weights is None else weights, users, "K"),
        }
        if clusters is not None:
            arrays["clusters"], cluster_size = _clusters(clusters, cluster_size, users, stations)
        if total_capacity is not None:
            arrays["total_capacity"] = total = checks.numeric("total_capacity", total_capacity)
            checks.everywhere("total_capacity", total, lambda a: a >= 0, "zero or more")
        if channel_error is not None:
            shape = stations, users, size, size
            arrays["channel_error"] = _covariances(
                "channel_error", channel_error, shape, "L, K, N, N", singular=True
            )
        if antennas is not None:
            arrays["antennas"] = _antennas(antennas, stations, size)
        if wideband:
            for name in arrays.keys() & {"noise", "channel_error"}:
                arrays[name] = _on_subbands(name, arrays[name], channel.shape[:-4])
        self.__dict__.update(
            dict.fromkeys(RANKS) | broadcast(arrays, with_subbands(RANKS, wideband)),
            streams=streams,
            cluster_size=None if clusters is None else cluster_size,
            wideband=bool(wideband),
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.channel.shape[: -4 - self.wideband]

    @property
    def subbands(self) -> int:
        """F, which is 1 for a flat problem."""
        return self.channel.shape[-5] if self.wideband else 1

    @property
    def design_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of one drop's V, [K, M, d], and A, [L, N, N], after any axis F."""
        stations, users, antennas, user_antennas = self.channel.shape[-4:]
        band = (self.subbands,) * self.wideband
        return (*band, users, user_antennas, self.streams), (*band, stations, antennas, antennas)

    @property
    def design_axes(self) -> tuple[str, str]:
        return "F, " * self.wideband + "K, M, d", "F, " * self.wideband + "L, N, N"

    def by_subband(self) -> "Problem":
        """The subbands as a last batch axis of flat problems, with even shares of the limits."""
        if not self.wideband:
            raise ValueError("by_subband needs a problem with wideband=True")
        place = (slice(None),) * len(self.batch_shape) + (None,)
        arrays = {
            name: array if name in BY_SUBBAND else array[place]
            for name, array in self.arrays().items()
        }
        return Problem.unchecked(self.streams, self.cluster_size, False, **broadcast(arrays, RANKS))

    def present(self, further_axes: int = 0) -> Bool[Tensor, "..."]:
        """Mask of the antennas, [..., L, N], with any axis F, and further axes of 1 after L."""
        assert self.antennas is not None
        *batch, stations = self.antennas.shape
        shape = (*batch, *[1] * self.wideband, stations, *[1] * further_axes, 1)
        places = np.arange(self.channel.shape[-2]).reshape(*[1] * (len(shape) - 1), -1)
        return self.antennas.reshape(shape) > places

    def without_absent_antennas(self) -> "Problem":
        """The problem in which those hear no user, and have a noise of their own."""
        if self.antennas is None:
            return self
        rows, own = self.present()[..., None], self.present(1)[..., None]
        alone = expand(np.eye(rows.shape[-2], dtype=bool), self.noise.shape)
        noise = self.noise * (alone | (rows & rows.swapaxes(-1, -2)))
        problem = self.with_arrays(channel=self.channel * own, noise=noise)
        if self.channel_error is None:
            return problem
        return problem.with_arrays(channel_error=self.channel_error * (own & own.swapaxes(-1, -2)))

    def on_present_antennas(self, quantizers: Tensor) -> Tensor:
        """The quantizers with a column of zeros for each absent antenna."""
        if self.antennas is None:
            return quantizers
        columns = self.present(1)
        shape = np.broadcast_shapes(quantizers.shape, columns.shape)
        return expand(quantizers, shape) * expand(columns, shape)

    def _details(self) -> list[str]:
        sizes = zip("LKNMd", (*self.channel.shape[-4:], self.streams), strict=True)
        optional = [name for name in _OPTIONAL if name in self.arrays()]
        axes = [f"F={self.subbands}"] * self.wideband + [f"{axis}={size}" for axis, size in sizes]
        return [*axes, str(self.channel.dtype), *optional]

    @classmethod
    def unchecked(
        cls, streams: int, cluster_size: int | None, wideband: bool = False, **arrays: Any
    ) -> "Problem":
        """From arrays of full shape, which are neither checked nor taken off their device."""
        static = streams, cluster_size, wideband
        return cls.tree_unflatten(static, [arrays.get(name) for name in RANKS])


def with_subbands(ranks: dict[str, int], wideband: bool) -> dict[str, int]:
    """Each array's axes after the batch, with any subband axis counted."""
    return {name: rank + (wideband and name in BY_SUBBAND) for name, rank in ranks.items()}


def overlap(clusters: Bool[Tensor, "*batch K L"]) -> Bool[Tensor, "*batch"]:
    """Whether two users' clusters share a BS without being the same."""
    xp = clusters.__array_namespace__()
    # In disjoint clusters, two BSs have either all of their users in common or none.
    counts = clusters.astype(np.float32)
    together = counts.swapaxes(-1, -2) @ counts
    users = xp.diagonal(together, axis1=-2, axis2=-1)[..., None]
    return ((together > 0) & (together != users)).any((-2, -1))


def channel_and_streams(channel: Any, streams: Any, wideband: bool = False) -> tuple[Tensor, int]:
    channel = checks.numeric("channel", channel, "iufc")
    if channel.ndim < 4 + wideband or channel.size == 0:
        raise ValueError(
            f"channel must have shape [..., {'F, ' * wideband}L, K, N, M] and not be empty, "
            f"not {list(channel.shape)}"
        )
    stations, users, antennas, user_antennas = channel.shape[-4:]
    streams = checks.whole_number("streams", streams, 1)
    checks.sizes(stations, users, antennas, user_antennas, streams)
    checks.everywhere("channel", channel, np.isfinite, "finite")
    return channel, streams


def amounts(name: str, value: Any, size: int, axis: str, unlimited: bool = False) -> Tensor:
    array = checks.numeric(name, value)
    if array.ndim:
        checks.trailing(name, array, (size,), axis)
    checks.everywhere(name, array, lambda a: a >= 0, "zero or more")
    if not unlimited:
        checks.everywhere(name, array, np.isfinite, "finite")
    return expand(array, array.shape or (size,))


def _antennas(value: Any, stations: int, most: int) -> Tensor:
    array = amounts("antennas", value, stations, "L")
    text = f"a whole number from 1 to N, which is {most}"
    checks.everywhere("antennas", array, lambda a: (a >= 1) & (a <= most) & (a % 1 == 0), text)
    return array.astype(np.int32)


def _covariances(
    name: str, value: Any, shape: tuple[int, ...], axes: str, singular: bool = False
) -> Tensor:
    """Check covariances, or make them from a variance. `singular` allows zero eigenvalues."""
    array = checks.numeric(name, value, "iufc")
    if array.ndim == 0:
        above = np.greater_equal if singular else np.greater
        checks.everywhere(
            name,
            array,
            lambda a: np.isfinite(a) & above(a.real, 0) & (a.imag == 0),
            "finite, and zero or more" if singular else "positive and finite",
        )
        return expand(array[None, None] * np.eye(shape[-1], dtype=array.dtype), shape)
    checks.trailing(name, array, shape, axes)
    if singular:
        checks.everywhere(name, array, checks.semidefinite, "Hermitian and positive semidefinite")
    else:
        checks.everywhere(name, array, checks.positive_definite, "Hermitian and positive definite")
    return array


def _on_subbands(name: str, array: Tensor, leading: tuple[int, ...]) -> Tensor:
    """Give covariances the subband axis. `leading` is the channel's batch axes, and then F."""
    own, last = array.shape[: -RANKS[name]], array.shape[-RANKS[name] :]
    if len(own) < len(leading):
        own = (*own, 1)
    if own[-1] not in (1, leading[-1]):
        raise ValueError(
            f"{name} has all of the channel's leading axes, so the last of them must be the "
            f"{leading[-1]} subbands, not {own[-1]}. For a batch, add an axis of size 1 after it"
        )
    return expand(array.reshape(own + last), (*own[:-1], leading[-1], *last))


def _clusters(value: Any, size: int | None, users: int, stations: int) -> tuple[Tensor, int]:
    clusters = checks.numeric("clusters", value, "biuf")
    checks.trailing("clusters", clusters, (users, stations), "K, L")
    checks.everywhere("clusters", clusters, lambda a: (a == 0) | (a == 1), "true or false")
    clusters = clusters.astype(bool)
    if not checks.is_traced(clusters):
        return clusters, max(int(clusters.sum(-1).max()), 1)
    return clusters, stations if size is None else min(
        checks.whole_number("cluster_size", size, 1), stations
    )
