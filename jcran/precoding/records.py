"""The downlink's problem, and what is returned for it."""

import dataclasses
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jcran.base import checks
from jcran.base.batches import Batch, broadcast
from jcran.base.checks import Tensor
from jcran.problem import Problems, amounts, channel_and_streams
from jcran.solution import outcomes, status_in_words, storable


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem(Problems):
    r"""L base stations (BSs) of N antennas send to K users of M antennas.

    BS l sends :math:`x_l = \sum_k W_{lk} s_k + q_l`, where q is the quantization noise. User k
    hears :math:`\sum_l H_{lk}^H x_l` and noise. Batches and precision are as in `jcran.Problem`.

    Args:
        channel: H, as in the uplink; [..., L, K, N, M].
        power: Each BS's limit, which includes its quantization noise; a scalar or [..., L].
        noise: The variance at each antenna of a user, in the unit of `power`; a scalar or [..., K].
        capacity: Bits per complex sample (Mbps / MHz); a scalar or [..., L]. May be 0 or infinite.
        weights: [..., K]. The default is all ones.
        streams: Data streams a user (d).
    """

    channel: Complex[Tensor, "*batch L K N M"]
    power: Float[Tensor, "*batch L"]
    noise: Float[Tensor, "*batch K"]
    capacity: Float[Tensor, "*batch L"]
    weights: Float[Tensor, "*batch K"]
    streams: int

    RANKS: ClassVar = dict(channel=4, power=1, noise=1, capacity=1, weights=1)
    USER_AXES: ClassVar = dict(channel=-3, noise=-1, weights=-1)
    COMPLEX, STATIC = ("channel",), ("streams",)
    DESIGN_NAMES = "precoders", "quantization_noise"
    design_axes = "L, K, N, d", "LN, LN"
    wideband, subbands, total_capacity = False, 1, None

    def __init__(
        self,
        channel: Any,
        power: Any,
        noise: Any,
        capacity: Any,
        weights: Any = None,
        streams: int = 1,
    ) -> None:
        channel, streams = channel_and_streams(channel, streams)
        stations, users = channel.shape[-4:-2]
        arrays = {
            "channel": channel,
            "power": amounts("power", power, stations, "L"),
            "noise": amounts("noise", noise, users, "K"),
            "capacity": amounts("capacity", capacity, stations, "L", unlimited=True),
            "weights": amounts("weights", 1.0 if weights is None else weights, users, "K"),
        }
        checks.everywhere("noise", arrays["noise"], lambda a: a > 0, "positive")
        self.__dict__.update(broadcast(arrays, self.RANKS), streams=streams)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.channel.shape[:-4]

    @property
    def design_shapes(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of one drop's W, [L, K, N, d], and Q, [LN, LN]."""
        stations, users, antennas, _ = self.channel.shape[-4:]
        return (stations, users, antennas, self.streams), (stations * antennas,) * 2

    def _details(self) -> list[str]:
        sizes = zip("LKNMd", (*self.channel.shape[-4:], self.streams), strict=True)
        return ["downlink", *(f"{axis}={size}" for axis, size in sizes), str(self.channel.dtype)]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Batch):
    """A downlink design and its exact performance. Rates and loads are in bits per complex sample.

    Attributes:
        precoders: W, [..., L, K, N, d], in the root of the power's unit.
        quantization_root: A matrix G, [..., LN, LN], for which G G^H is `quantization_noise`.
        rates: [..., K]. NaN in a failed drop.
        fronthaul: Each link's load, [..., L].
        power: What each BS sends, [..., L].
        objective: The `utility` of the rates, [...].
        prices: The gain in `objective` for one more bit on each link, [..., L]. Only `sca` has any.
        compression_order: BS indices, first compressed first, [..., L].
        iterations: [...].
        status: Values of `jcran.Status`, [...].
        history: The objective at the start and after each iteration, if asked for.
    """

    precoders: Complex[Tensor, "*batch L K N d"]
    quantization_root: Complex[Tensor, "*batch LN LN"]
    rates: Float[Tensor, "*batch K"]
    fronthaul: Float[Tensor, "*batch L"]
    power: Float[Tensor, "*batch L"]
    objective: Float[Tensor, "*batch"]
    prices: Float[Tensor, "*batch L"]
    compression_order: Int[Tensor, "*batch L"]
    iterations: Int[Tensor, "*batch"]
    status: Int[Tensor, "*batch"]
    history: Float[Tensor, "*batch T"] | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    @property
    def quantization_noise(self) -> Complex[Tensor, "*batch LN LN"]:
        """Q, BS by BS. Outside JAX's transformations it is in float64, for its weak parts."""
        root: Any = self.quantization_root
        if checks.is_traced(root):
            return jax.numpy.matmul(root, root.conj().swapaxes(-1, -2), precision="highest")
        root = np.asarray(root, complex)
        return root @ root.conj().swapaxes(-1, -2)

    @property
    def message(self) -> str:
        """The status in words; for a batch, how many drops ended in each way."""
        return status_in_words(self.status)

    def _details(self) -> list[str]:
        sizes = ["downlink", f"L={self.power.shape[-1]}", f"K={self.rates.shape[-1]}"]
        return sizes if checks.is_traced(self) else sizes + outcomes(self.objective, self.status)


storable(Solution, "downlink.Solution")


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Evaluation(Batch):
    """The exact performance of a downlink design. Its rates are achievable only where `feasible`.

    Attributes:
        rates: [..., K], in bits per complex sample.
        fronthaul: Each link's load, [..., L], in bits per complex sample.
        power: What each BS sends, [..., L].
        feasible: Whether every limit holds, to rounding, and the compression can give Q, [...].
        compression_order: BS indices, first compressed first, [..., L].
    """

    rates: Float[Tensor, "*batch K"]
    fronthaul: Float[Tensor, "*batch L"]
    power: Float[Tensor, "*batch L"]
    feasible: Bool[Tensor, "*batch"]
    compression_order: Int[Tensor, "*batch L"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.feasible.shape

    def _details(self) -> list[str]:
        sizes = ["downlink", f"L={self.power.shape[-1]}", f"K={self.rates.shape[-1]}"]
        return sizes if checks.is_traced(self) else [*sizes, f"{np.sum(self.feasible)} feasible"]
