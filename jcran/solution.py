"""What `solve`, `schedule`, `least_fronthaul`, `evaluate` and `measure` return."""

import dataclasses
import enum
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.batches import Batch
from jcran.base.checks import Tensor, is_traced


class Status(enum.IntEnum):
    """How a drop ended. Only a failed one may lack a feasible design."""

    CONVERGED = 0
    OUT_OF_ITERATIONS = 1
    FAILED = 2

    @property
    def message(self) -> str:
        return (
            "converged",
            "out of iterations: the design is feasible, but a larger max_iterations may improve it",
            "failed numerically, or is infeasible: check for NaN, an SNR above 130 dB (prefer "
            "float64), or a method of your own that exceeds a power limit or a capacity",
        )[self]


class OnRead(NamedTuple):
    """A field of a traced `Solution`, to which `finish` is applied only if it is read.

    `jax.jvp` works out a derivative as soon as it meets the value. One that must be refused would
    otherwise stop a caller who never looks at it.
    """

    value: Tensor
    finish: Callable[[Any], Any]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution(Batch):
    """A design and its exact performance, in the caller's units and user and BS order.

    Fields are NumPy arrays, or JAX arrays inside a JAX transformation. `solution[i]` picks from
    the batch. Rates and loads are in bits per complex sample.

    Attributes:
        beamformers: V, [..., K, M, d], in the root of the power's unit.
        quantizers: A, [..., L, N, N], where a BS forwards A y + CN(0, I).
        rates: [..., K]. NaN in a failed drop.
        fronthaul: Each link's load, [..., L].
        prices: The gain in `objective` for one more bit on each link, [..., L].
        decoding_order: User indices, first decoded first, [..., K].
        decompression_order: BS indices, first decompressed first, [..., L].
        iterations: [...].
        status: Values of `Status`, [...].
        history: The objective at the start and after each iteration, if asked for.
        gap: For `separate` with SIC, the certified gap of its covariance problem, [...]. With
            clusters or estimation error that problem is not convex, and there is none.
        objective: The value that was maximised, which is the `utility` of the rates, [...].
        marginal_weights: For utility `log` or `min`, the gain in `objective` for one more bit of
            each user's rate, [..., K].
        bits: With a real quantizer, the bits for each real sample of each row of A, [..., L, N].
        serving: For `baseline`, the BS at which each user is decoded, or -1 if its cluster is
            empty, [..., K].
        subband_rates: For a wideband problem, [..., F, K]. Their mean is `rates`. V, A and `bits`
            then have the axis F too.
        subband_fronthaul: For a wideband problem, [..., F, L]. Their mean is `fronthaul`.
    """

    beamformers: Complex[Tensor, "*batch K M d"]
    quantizers: Complex[Tensor, "*batch L N N"]
    rates: Float[Tensor, "*batch K"]
    fronthaul: Float[Tensor, "*batch L"]
    prices: Float[Tensor, "*batch L"]
    decoding_order: Int[Tensor, "*batch K"]
    decompression_order: Int[Tensor, "*batch L"]
    iterations: Int[Tensor, "*batch"]
    status: Int[Tensor, "*batch"]
    history: Float[Tensor, "*batch T"] | None = None
    gap: Float[Tensor, "*batch"] | None = None
    objective: Float[Tensor, "*batch"] | None = None
    marginal_weights: Float[Tensor, "*batch K"] | None = None
    bits: Float[Tensor, "*batch L N"] | None = None
    serving: Int[Tensor, "*batch K"] | None = None
    subband_rates: Float[Tensor, "*batch F K"] | None = None
    subband_fronthaul: Float[Tensor, "*batch F L"] | None = None

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            field = object.__getattribute__(self, name)
            return field.finish(field.value) if type(field) is OnRead else field

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    def _details(self) -> list[str]:
        sizes = [f"L={self.decompression_order.shape[-1]}", f"K={self.decoding_order.shape[-1]}"]
        if is_traced(self.status):
            return sizes
        return [*sizes, *outcomes(self.objective, self.status)]

    @property
    def quantization_noise(self) -> Complex[Tensor, "*batch L N N"]:
        """Q = (A^H A)^-1, or where A has rows of zeros, its pseudo-inverse.

        An antenna whose signal is not sent whole, as on a dead link, has an infinite diagonal.
        """
        given: Any = self.quantizers
        xp = given.__array_namespace__()
        eye = xp.broadcast_to(xp.eye(given.shape[-1], dtype=bool), given.shape)
        lengths = xp.linalg.vector_norm(given, axis=-1, keepdims=True)
        singular, lengths = xp.any(lengths == 0, axis=-2, keepdims=True), lengths + (lengths == 0)
        of_rows = xp.linalg.pinv(xp.where(singular, given / lengths, 0)) / lengths.swapaxes(-1, -2)
        inverse = xp.where(singular, of_rows, xp.linalg.inv(xp.where(singular, eye, given)))
        lost = singular & ((of_rows @ given).real < 1 - 1e-4)
        return xp.where(lost & eye, xp.inf, inverse @ inverse.conj().swapaxes(-1, -2))

    @property
    def message(self) -> str:
        """The status in words; for a batch, how many drops ended in each way."""
        return status_in_words(self.status)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Evaluation(Batch):
    """The exact performance of a given design. Its rates are achievable only where `feasible`.

    Attributes:
        rates: [..., K], in bits per complex sample.
        fronthaul: Each link's load, [..., L], in bits per complex sample.
        power: What each user sends, [..., K], in the problem's unit.
        feasible: Whether every power limit and capacity holds, to rounding, [...].
        decoding_order: User indices, first decoded first, [..., K].
        decompression_order: BS indices, first decompressed first, [..., L].
        bits: With a real quantizer, the bits for each real sample of each row of A, [..., L, N].
    """

    rates: Float[Tensor, "*batch K"]
    fronthaul: Float[Tensor, "*batch L"]
    power: Float[Tensor, "*batch K"]
    feasible: Bool[Tensor, "*batch"]
    decoding_order: Int[Tensor, "*batch K"]
    decompression_order: Int[Tensor, "*batch L"]
    bits: Float[Tensor, "*batch L N"] | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.feasible.shape

    def _details(self) -> list[str]:
        sizes = [f"L={self.fronthaul.shape[-1]}", f"K={self.rates.shape[-1]}"]
        if is_traced(self):
            return sizes
        feasible = np.asarray(self.feasible)
        sum_rates = np.where(feasible, np.sum(self.rates, -1), np.nan)
        return [*sizes, *_mean("sum rate", sum_rates), f"{feasible.sum()} feasible"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Measurement(Batch):
    """What a design with real quantizers delivers on drawn samples.

    Attributes:
        rates: [..., K], in bits per complex sample.
        entropies: Of what is sent for each real sample of each row of A, [..., L, N], in bits. It
            comes from a histogram, and so is too low once the levels are not far fewer than the
            samples.
    """

    rates: Float[np.ndarray, "*batch K"]
    entropies: Float[np.ndarray, "*batch L N"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.rates.shape[:-1]

    def _details(self) -> list[str]:
        sizes = [f"L={self.entropies.shape[-2]}", f"K={self.rates.shape[-1]}"]
        return [*sizes, *_mean("sum rate", np.asarray(self.rates.sum(-1)))]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Schedule(Batch):
    """T designs and the share of time that each is used for. `schedule[i]` picks from the batch.

    Attributes:
        shares: [..., T]. They add up to 1.
        designs: A `Solution` with one more batch axis, T. Each design's `objective` and `prices`
            are for a weighted sum rate, whose weights are its `marginal_weights`.
        rates: The designs' rates weighted by the shares, [..., K], in bits per complex sample. NaN
            if any design failed.
        objective: The utility of `rates`, [...].
        gap: How far it is from converged, [...]: the most by which any of the last 8 new designs
            beat the schedule in weighted sum rate, as a share of it. If the method finds the best
            design, the geometric mean or minimum rate can rise by no larger share. Infinite for the
            first 8 rounds.
        rounds: The designs that were made, [...].
        iterations: Those of all rounds, [...].
        status: Values of `Status`, [...]. `OUT_OF_ITERATIONS` says that the rounds ran out, or
            the iterations of a design in use.
        history: The objective after each round, if asked for.
    """

    shares: Float[Tensor, "*batch T"]
    designs: Solution
    rates: Float[Tensor, "*batch K"]
    objective: Float[Tensor, "*batch"]
    gap: Float[Tensor, "*batch"]
    rounds: Int[Tensor, "*batch"]
    iterations: Int[Tensor, "*batch"]
    status: Int[Tensor, "*batch"]
    history: Float[Tensor, "*batch rounds"] | None = None

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.status.shape

    def _details(self) -> list[str]:
        sizes = [f"T={self.shares.shape[-1]}", f"K={self.rates.shape[-1]}"]
        if is_traced(self.status):
            return sizes
        return [
            *sizes,
            *_mean("gap", np.asarray(self.gap)),
            *outcomes(self.objective, self.status),
        ]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Provision(Batch):
    """The cheapest capacities that give every user its target. `provision[i]` picks from the batch.

    Attributes:
        capacity: [..., L], in bits per complex sample. Infinite where it is not `feasible`, and NaN
            in a drop that failed.
        feasible: Whether any fronthaul meets the targets, [...].
        solution: A design that does so within `capacity`. If none does, the one that comes nearest.
        cost: Of what `capacity` adds to the problem's own, [...].
        limiting_users: Where it is not `feasible`, those without whom it would be, [..., K].
    """

    capacity: Float[np.ndarray, "*batch L"]
    feasible: Bool[np.ndarray, "*batch"]
    solution: Solution
    cost: Float[np.ndarray, "*batch"]
    limiting_users: Bool[np.ndarray, "*batch K"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self.feasible.shape

    def _details(self) -> list[str]:
        return [f"L={self.capacity.shape[-1]}", *_mean("cost", self.cost), self.message]

    @property
    def message(self) -> str:
        """Whether the targets are met, in words."""
        failed = self.solution.status == Status.FAILED
        if self.batch_shape:
            counts = self.feasible.sum(), (~self.feasible & ~failed).sum(), failed.sum()
            words = "meet the targets", "cannot with any fronthaul: see limiting_users", "failed"
            return "; ".join(f"{n} {text}" for n, text in zip(counts, words, strict=True) if n)
        if self.feasible or failed:
            return Status.FAILED.message if failed else "the targets are met"
        users = np.flatnonzero(self.limiting_users).tolist()
        return f"no fronthaul meets the targets, because of the users {users}"


def storable(record: type, name: str) -> None:
    """Let a kernel that returns such records be stored."""
    jax.export.register_pytree_node_serialization(
        record,
        serialized_name=f"jcran.{name}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: (),
    )


storable(Solution, "Solution")
storable(Schedule, "Schedule")


def status_of(feasible: Bool[Tensor, ""], converged: Bool[Tensor, ""]) -> Int[jax.Array, ""]:
    status = jnp.where(converged, Status.CONVERGED.value, Status.OUT_OF_ITERATIONS.value)
    return jnp.where(feasible, status, Status.FAILED.value).astype(jnp.int32)


def status_in_words(status: Int[Tensor, "*batch"]) -> str:
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    if np.ndim(status) == 0:
        return Status(codes[0]).message
    return "; ".join(f"{n} {Status(code).message}" for code, n in zip(codes, counts, strict=True))


def outcomes(objective: Any, status: Int[Tensor, "*batch"]) -> list[str]:
    counts = {code.name.lower().replace("_", " "): np.sum(status == code) for code in Status}
    return [
        *_mean("objective", np.asarray(objective, float)),
        *(f"{count} {name}" for name, count in counts.items() if count),
    ]


def _mean(name: str, values: Float[np.ndarray, "*batch"]) -> list[str]:
    """The mean in words, or nothing if a drop has no value, which a mean of the rest would hide."""
    known = values.size and np.isfinite(values).all()
    return [f"{'mean ' * bool(values.ndim)}{name} {values.mean():.5g}"] if known else []
