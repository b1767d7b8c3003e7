"""Distributed operation: local combining at each BS, and large-scale fading decoding (LSFD).

BS l sends one output v_lk^H y_l for each user k that it serves. The central processor weighs a
user's outputs by their statistics alone. With g_lki = v_lk^H h_li, of means m_ki over the BSs, and
with D_k the diagonal of all else in the outputs, the use-and-then-forget bound has

    SINR_k = |a^H m_kk|^2 / (sum_{i != k} |a^H m_ki|^2 + a^H D_k a)

An output of b nats gets Gaussian noise of e^-b / (1 - e^-b) times its mean power. It is then scaled
by 1 - e^-b, as a quantizer's centroids are, so that an output of no bits is zero.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.base.choices import Choice, Table
from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul, squared
from jcran.model.clusters import sharing_a_station
from jcran.optimisation.utilities import Utility
from jcran.problem import Problem

FEWEST_DRAWS = 32


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Combiner(Choice):
    """A BS's filter. If it `suppresses`, it heeds all users, or if `partial` the BS's own."""

    suppresses: bool = True
    partial: bool = False


COMBINERS = Table(
    "combiner",
    Combiner(name="l_mmse", summary="Distributed: each BS combines by MMSE against all users."),
    Combiner(
        name="lp_mmse",
        summary="Distributed: each BS combines by MMSE against the users that it serves.",
        partial=True,
    ),
    Combiner(
        name="mr", summary="Distributed: each BS combines by maximum ratio.", suppresses=False
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Weighting(Choice):
    """The LSFD weights. If `partial`, they heed only the users who share a BS with the user."""

    weighs: bool = True
    partial: bool = False


OPTIMAL = Weighting(
    name="optimal", summary="A user's local outputs are weighed for the highest rate."
)
WEIGHTINGS = Table(
    "lsfd",
    OPTIMAL,
    Weighting(
        name="nearly_optimal",
        summary="The weights heed only the users who share a BS with that user.",
        partial=True,
    ),
    Weighting(name="none", summary="The local outputs are added up.", weighs=False),
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Decoding:
    """The choices of distributed operation. The links' bits are shared for the `utility`."""

    combiner: Combiner
    weighting: Weighting
    utility: Utility


class Moments(NamedTuple):
    """Sums or means over fading draws, in white noise and with the users' powers in their channels.

    Attributes:
        mean_gains: g_lki.
        output_power: That of each output.
        heeded_power: The same, of the noise and of the users that the weights heed.
    """

    mean_gains: Complex[Array, "L K K"]
    output_power: Float[Array, "L K"]
    heeded_power: Float[Array, "L K"]


jax.export.register_namedtuple_serialization(Moments, serialized_name="jcran.Moments")


def served(problem: Problem) -> Bool[Array, "L K"]:
    if problem.clusters is None:
        return jnp.ones((len(problem.capacity), len(problem.power)), bool)
    return jnp.asarray(problem.clusters).T


def _heeded(problem: Problem, weighting: Weighting) -> Bool[Array, "K K"]:
    return sharing_a_station(served(problem).T) | (not weighting.partial)


def summed_moments(
    problem: Problem,
    decoding: Decoding,
    estimates: Complex[Array, "draws L K N 1"],
    channels: Complex[Array, "draws L K N 1"],
) -> Moments:
    """The sums over these draws, to which one of zeros adds nothing."""
    whitener = linalg.invert_lower(linalg.cholesky(jnp.asarray(problem.noise)))
    suppressed = served(problem) | (not decoding.combiner.partial)
    heeded, floor = _heeded(problem, decoding.weighting), linalg.identity_like(whitener)
    if problem.channel_error is not None:
        powers = jnp.where(suppressed, problem.power[None], 0).astype(whitener.dtype)
        error = contract("lk,lkab->lab", powers, jnp.asarray(problem.channel_error))
        floor += matmul(matmul(whitener, error), adjoint(whitener))

    def white(channel: Complex[Array, "L K N 1"]) -> Complex[Array, "L N K"]:
        sent = channel[..., 0].swapaxes(1, 2) * jnp.sqrt(problem.power)[None, None]
        return linalg.materialize(contract("lpn,lnk->lpk", whitener, sent))

    def add(sums: Moments, draw: tuple[Array, Array]) -> tuple[Moments, None]:
        filters, channel = map(white, draw)
        if decoding.combiner.suppresses:
            root = linalg.cholesky(floor + linalg.gram(jnp.where(suppressed[:, None], filters, 0)))
            inverse = linalg.materialize(linalg.gram(adjoint(linalg.invert_lower(root))))
            filters = linalg.materialize(contract("lpn,lnk->lpk", inverse, filters))
        gains = linalg.materialize(contract("lnk,lni->lki", filters.conj(), channel))
        noise, powers = squared(filters).sum(1), squared(gains)
        new = Moments(
            gains, noise + powers.sum(2), noise + jnp.where(heeded[None], powers, 0).sum(2)
        )
        return jax.tree.map(jnp.add, sums, new), None

    zeros = jnp.zeros(suppressed.shape, problem.power.dtype)
    nothing = Moments(jnp.zeros((*zeros.shape, zeros.shape[1]), whitener.dtype), zeros, zeros)
    return lax.scan(add, nothing, (estimates, channels))[0]


class Outputs(NamedTuple):
    """Each user's outputs, scaled to unit power.

    Attributes:
        sent: Mask of those that are served, and not zero.
        own: m_kk.
        others: m_ki, with zeros for i = k.
        rest: The diagonal of D_k, before quantization.
        heeded_others: With `heeded_rest`, the same of the users that the weights heed.
        amplitude: Before that scaling.
    """

    sent: Bool[Array, "K L"]
    own: Complex[Array, "K L"]
    others: Complex[Array, "K L K"]
    rest: Float[Array, "K L"]
    heeded_others: Complex[Array, "K L K"]
    heeded_rest: Float[Array, "K L"]
    amplitude: Float[Array, "K L"]


def outputs_of(problem: Problem, weighting: Weighting, means: Moments) -> Outputs:
    sent = (served(problem) & (means.output_power != 0)).T
    inverse = jnp.where(sent, 1 / means.output_power.T, 0)
    gains = means.mean_gains.swapaxes(0, 1) * jnp.sqrt(inverse)[..., None]
    heeded = jnp.where(_heeded(problem, weighting)[:, None], gains, 0)
    is_own, least = jnp.eye(len(gains), dtype=bool)[:, None], jnp.finfo(inverse.dtype).eps
    return Outputs(
        sent,
        jnp.where(is_own, gains, 0).sum(2),
        jnp.where(is_own, 0, gains),
        jnp.maximum(1 - squared(gains).sum(2), least),
        jnp.where(is_own, 0, heeded),
        jnp.maximum(means.heeded_power.T * inverse - squared(heeded).sum(2), least),
        jnp.where(sent, jnp.sqrt(means.output_power.T), 0),
    )


def rates_nats(
    outputs: Outputs, loads_nats: Float[Array, "K L"], weighting: Weighting
) -> Float[Array, " K"]:
    """The rates at these loads of the outputs. A derivative holds the weights."""
    kept, lost = -jnp.expm1(-loads_nats), jnp.exp(-loads_nats)
    weights = outputs.amplitude.astype(outputs.own.dtype)
    if weighting.weighs:
        heeded = outputs.heeded_others, outputs.heeded_rest
        others, rest = heeded if weighting.partial else (outputs.others, outputs.rest)
        weights = _weights(outputs.own, others, *lax.stop_gradient((kept, kept * rest + lost)))
    passed = weights.conj() * kept
    noise = (squared(weights) * kept * (kept * outputs.rest + lost)).sum(1)
    noise += squared(contract("kl,kli->ki", passed, outputs.others)).sum(1)
    return jnp.log1p(squared((passed * outputs.own).sum(1)) / jnp.where(noise == 0, 1, noise))


def _weights(
    signal: Complex[Array, "K L"],
    others: Complex[Array, "K L K"],
    kept: Float[Array, "K L"],
    diagonal: Float[Array, "K L"],
) -> Complex[Array, "K L"]:
    """The best weights on the scaled outputs, by a factorisation of the smaller of L and K."""
    scale = jnp.sqrt(kept / diagonal)
    white, own = scale[..., None] * others, (scale * signal)[..., None]

    def solved(columns: Array, right: Array) -> Array:
        return linalg.solve_cholesky(roots.covariance_root(columns), right)

    if white.shape[1] <= white.shape[2]:
        leaked = matmul(adjoint(white), solved(white, own))
    else:
        leaked = solved(adjoint(white), matmul(adjoint(white), own))
    return (signal - matmul(others, leaked)[..., 0]) / diagonal
