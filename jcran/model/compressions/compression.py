"""What a compression scheme provides. BSs are in decompression order, and loads in nats."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.choices import Choice
from jcran.compute import linalg
from jcran.model.quantizers.quantization import Quantization

# The square root of the covariance of all BSs' signals: of each alone, or of all together.
Root = Complex[Array, "L N N"] | Complex[Array, "LN LN"]
# Works on a link, given a square root of its signal's covariance and that link's inputs. It returns
# its outputs, and a function that conditions the root of all signals on what the link forwards.
LinkStep = Callable[[Complex[Array, "*links N n"], Any], tuple[Any, Callable[[Array], Array]]]


class Capacities(NamedTuple):
    """A load above its `ceiling` gains nothing: quantization noise is lost in the thermal noise."""

    links: Float[Array, " L"]
    ceiling: Float[Array, " L"]
    total: Float[Array, ""] | None = None


class LoadTangent(NamedTuple):
    """The tangent of each load's log-determinant, with quantization noise measured after A.

    Attributes:
        on_thermal: How thermal noise enters it: that of each link's own BS, or that of every BS.
        on_signal: How each user's antennas enter it.
        own_load: S_ll, the weight of a link's own quantization noise.
        noise_load: All of S_lm, or None where S_ll is all there is.
        prices: The multipliers that solve stationarity along the scale of each Q_l.
    """

    on_thermal: Complex[Array, "L N N"] | Complex[Array, "L N L N"]
    on_signal: Complex[Array, "L N M K"]
    own_load: Complex[Array, "L N N"]
    noise_load: Complex[Array, "L L N N"] | None
    prices: Float[Array, " L"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Compression(Choice):
    """
    Attributes:
        root: The Cholesky factor of I + X X^H, given X, the clusters' members and
            `Whitened.square_root`.
        decompress: Runs a `LinkStep` on every link, given that root.
        passed_at_once: Given all A, X and the clusters' members: a square root of the covariance of
            each A y, given what the earlier links forward. None if `decompress` has no loop.
        tangent: Given the inverse of that root, the forwarding whitener and gain, the channel,
            and the objective's cost of each BS's quantization noise.
        known_links: Given L and the clusters' members: entry (l, m) says that link m is side
            information for link l. None if no link has any.
        default_order: Given each BS's differential entropy and capacity.
        side_information: A link's load depends on the links before it. This needs disjoint
            clusters.
        achievable: Each link stays within its own capacity. A relaxation that does not has no
            upper bound, and takes neither clusters nor a shared budget.
        limited_sums: The sums of loads, along the first axis, that may not exceed the same sums of
            the capacities.
        fit_loads: The nearest loads within the limits. If its flag is set, they use all capacity.
        quantization: The paper's in every row of the table. See `quantized_by`.
    """

    root: Callable[[Complex[Array, "L N K d"], Int[Array, "K c"] | None, bool], Root]
    decompress: Callable[[Root, LinkStep, Any], Any]
    passed_at_once: Callable[[Array, Array, Array | None], Complex[Array, "L N N"]] | None = None
    tangent: Callable[[Root, Array, Array, Array, Array], LoadTangent]
    known_links: Callable[[int, Int[Array, "K c"] | None], Bool[Array, "L L"] | None]
    default_order: Callable[[Float[Array, " L"], Float[Array, " L"]], Int[Array, " L"]]
    side_information: bool
    achievable: bool
    limited_sums: Callable[[Any], Any]
    fit_loads: Callable[[Float[Array, " L"], Capacities, bool], Float[Array, " L"]]
    quantization: Quantization = Quantization()  # noqa: RUF009  (frozen)


@cache
def quantized_by(compression: Compression, quantization: Quantization) -> Compression:
    """Always the same object for the same pair, since kernels are compiled for it."""
    if not quantization.constrained:
        return compression
    return replace(compression, quantization=quantization)


def least_load(like: Array) -> float:
    """What every link carries inside the solvers, in nats. A = 0 could never move or be priced."""
    return linalg.by_precision(like, 1e-9, 1e-4)


def fit_each_link(
    loads: Float[Array, " L"], capacities: Capacities, fill: bool
) -> Float[Array, " L"]:
    capacity, _, total = capacities
    loads = jnp.minimum(loads, capacity)
    if total is None:
        return capacity if fill else loads
    loads = loads * jnp.minimum(total / loads.sum(), 1)
    if fill:
        room = jnp.minimum(loads, capacity - loads)
        loads += room * jnp.clip((total - loads.sum()) / (room.sum() + least_load(loads)), 0, 1)
    return loads
