"""The description of one network, or of a batch of them."""

import copy
import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jcran.base import checks
from jcran.base.batches import Batch, broadcast, expand
from jcran.base.checks import Tensor

# Each array field, with the number of its axes that follow the batch.
RANKS = dict(channel=4, power=1, noise=3, capacity=1, weights=1, clusters=2, total_capacity=0)
RANKS |= dict(channel_error=4)
_OPTIONAL = ("clusters", "total_capacity", "channel_error")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Batch):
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
    ) -> None:
        channel = checks.numeric("channel", channel, "iufc")
        if channel.ndim < 4 or channel.size == 0:
            raise ValueError(
                "channel must have shape [..., L, K, N, M] and not be empty, "
                f"not {list(channel.shape)}"
            )
        stations, users, antennas, user_antennas = channel.shape[-4:]
        streams = checks.whole_number("streams", streams, 1)
        checks.sizes(stations, users, antennas, user_antennas, streams)
        checks.everywhere("channel", channel, np.isfinite, "finite")
        arrays = {
            "channel": channel,
            "power": _amounts("power", power, users, "K"),
            "noise": _covariances("noise", noise, (stations, antennas, antennas), "L, N, N"),
            "capacity": _amounts("capacity", capacity, stations, "L", unlimited=True),
            "weights": _amounts("weights", 1.0 if weights is None else weights, users, "K"),
        }
        if clusters is not None:
            arrays["clusters"], cluster_size = _clusters(clusters, cluster_size, users, stations)
        if total_capacity is not None:
            arrays["total_capacity"] = total = checks.numeric("total_capacity", total_capacity)
            checks.everywhere("total_capacity", total, lambda a: a >= 0, "zero or more")
        if channel_error is not None:
            shape = stations, users, antennas, antennas
            arrays["channel_error"] = _covariances(
                "channel_error", channel_error, shape, "L, K, N, N", singular=True
            )
        self.__dict__.update(dict.fromkeys(RANKS) | broadcast(arrays, RANKS))
        self.__dict__.update(
            streams=streams, cluster_size=None if clusters is None else cluster_size
        )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.channel.shape[:-4]

    @property
    def design_shapes(self) -> tuple[tuple[int, int, int], tuple[int, int, int]]:
        """The shapes of one drop's beamformers, [K, M, d], and quantizers, [L, N, N]."""
        stations, users, antennas, user_antennas = self.channel.shape[-4:]
        return (users, user_antennas, self.streams), (stations, antennas, antennas)

    def _details(self) -> list[str]:
        sizes = zip("LKNMd", (*self.channel.shape[-4:], self.streams), strict=True)
        optional = [name for name in _OPTIONAL if name in self.arrays()]
        return [*(f"{axis}={size}" for axis, size in sizes), str(self.channel.dtype), *optional]

    def arrays(self) -> dict[str, Tensor]:
        """The array attributes that are present, by name."""
        return {name: getattr(self, name) for name in RANKS if getattr(self, name) is not None}

    def with_arrays(self, **arrays: Tensor | None) -> "Problem":
        """A copy with some arrays swapped, without checks or broadcasting."""
        problem = copy.copy(self)
        problem.__dict__.update(arrays)
        return problem

    def of_users(self, users: Int[np.ndarray, " k"]) -> "Problem":
        """The problem of these users alone."""
        axes, arrays = (
            dict(channel=-3, channel_error=-3, power=-1, weights=-1, clusters=-2),
            self.arrays(),
        )
        names = axes.keys() & arrays.keys()
        return self.with_arrays(**{name: arrays[name].take(users, axes[name]) for name in names})

    @classmethod
    def unchecked(cls, streams: int, cluster_size: int | None, **arrays: Any) -> "Problem":
        """From arrays of full shape, which are neither checked nor taken off their device."""
        return cls.tree_unflatten((streams, cluster_size), [arrays.get(name) for name in RANKS])

    def tree_flatten(self) -> tuple[list, tuple]:
        return [getattr(self, name) for name in RANKS], (self.streams, self.cluster_size)

    @classmethod
    def tree_unflatten(cls, static: tuple, arrays: list) -> "Problem":
        problem = object.__new__(cls)
        problem.__dict__.update(
            zip(RANKS, arrays, strict=True), streams=static[0], cluster_size=static[1]
        )
        return problem


def overlap(clusters: Bool[Tensor, "*batch K L"]) -> Bool[Tensor, "*batch"]:
    """Whether two users' clusters share a BS without being the same."""
    xp = clusters.__array_namespace__()
    # In disjoint clusters, two BSs have either all of their users in common or none.
    counts = clusters.astype(np.float32)
    together = counts.swapaxes(-1, -2) @ counts
    users = xp.diagonal(together, axis1=-2, axis2=-1)[..., None]
    return ((together > 0) & (together != users)).any((-2, -1))


def _amounts(name: str, value: Any, size: int, axis: str, unlimited: bool = False) -> Tensor:
    array = checks.numeric(name, value)
    if array.ndim:
        checks.trailing(name, array, (size,), axis)
    checks.everywhere(name, array, lambda a: a >= 0, "zero or more")
    if not unlimited:
        checks.everywhere(name, array, np.isfinite, "finite")
    return expand(array, array.shape or (size,))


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
