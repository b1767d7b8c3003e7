"""The rates of distributed operation, for users and for studies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jcran.api import arguments, batch
from jcran.api.batch import Drops
from jcran.base import checks
from jcran.base.checks import Tensor
from jcran.compute.primitives import held_constant, refusal
from jcran.model import lsfd as model
from jcran.model.lsfd import COMBINERS, FEWEST_DRAWS, WEIGHTINGS, Decoding, Moments
from jcran.model.whitening import NATS_PER_BIT
from jcran.optimisation.ascent import MAX_ITERATIONS, TOLERANCE, Stopping
from jcran.optimisation.utilities import UTILITIES
from jcran.problem import Problem
from jcran.solution import status_of
from jcran.solvers.bit_sharing import share_bits


def lsfd_rates(
    problem: Problem,
    true_channel: Any,
    combiner: str = "l_mmse",
    lsfd: str = "optimal",
    *,
    utility: str = "sum",
) -> Float[Tensor, "*batch K"]:
    """The rates of local combining and large-scale fading decoding (LSFD).

    Each BS combines its antennas into one output for each user of its `clusters`, from its own
    estimates. The central processor weighs a user's outputs by their statistics. The rates are the
    use-and-then-forget bound, with its expectations taken over the draws. Users send at full power.

    A link of finite capacity quantizes each output with Gaussian noise. Its bits are shared among
    the outputs so as to raise the `utility`. It works under `jax.jit` and `vmap`, and has no
    derivative.

    Args:
        problem: The estimates, with their `channel_error`, for users of one antenna. The last batch
            axis holds at least 32 fading draws of one placement.
        true_channel: The channels that were estimated, in the shape of `problem.channel`.
        combiner: `l_mmse`, `lp_mmse` or `mr`.
        lsfd: `optimal`, `nearly_optimal` or `none`.
        utility: As in `solve`, with the problem's weights.

    Returns:
        [..., K], without the axis of the draws, in bits per complex sample. No pilots are deducted.
    """
    decoding = Decoding(COMBINERS[combiner], WEIGHTINGS[lsfd], UTILITIES[utility])
    _, problem = arguments.scheme_and_problem(problem, receiver="mmse")
    draws = (1, *problem.batch_shape)[-1]
    for refused, text in (
        (problem.wideband, "takes no wideband problem: give its subbands as further draws"),
        (problem.total_capacity is not None, "takes no total_capacity: give each link its own"),
        (problem.channel.shape[-1] > 1, "needs users of one antenna"),
        (draws < FEWEST_DRAWS, f"needs {FEWEST_DRAWS} draws on the last batch axis, not {draws}"),
    ):
        if refused:
            raise ValueError(f"lsfd_rates {text}")
    true_channel = checks.numeric("true_channel", true_channel, "iufc")
    checks.trailing("true_channel", true_channel, problem.channel.shape[-5:], "draws, L, K, N, M")
    checks.everywhere("true_channel", true_channel, np.isfinite, "finite")
    arrays = {"estimates": problem.channel, "true_channels": true_channel}
    drops = Drops(_placements(problem), arrays)
    rates = batch.run(_rates_of_draws, held_constant(drops), decoding)
    return refusal(drops, "lsfd_rates has no derivative")(rates)


def _placements(problem: Problem) -> Problem:
    """The problem without its last batch axis, along which only the channel may change."""
    axis = len(problem.batch_shape) - 1
    for name, array in problem.arrays().items():
        if name != "channel" and not checks.is_traced(array):
            draws = np.moveaxis(np.asarray(array), axis, 0)
            if not all(np.allclose(draws[0], each, rtol=1e-5, atol=0) for each in draws):
                raise ValueError(
                    f"{name} changes along the last batch axis, which must hold the fading draws "
                    "of one placement"
                )
    return problem[..., 0]


def _rates_of_draws(drop: Drops, decoding: Decoding) -> Float[Array, " K"]:
    draws = len(drop.arrays["estimates"])
    means = jax.tree.map(lambda total: total / draws, moments_drop(drop, decoding))
    shared = decoding, Stopping(MAX_ITERATIONS, TOLERANCE / 10)
    return decode_drop(Drops(drop.problem, means._asdict()), shared)["rates"]


def moments_drop(drop: Drops, decoding: Decoding) -> Moments:
    """The sums over the draws among a placement's arrays."""
    draws = drop.arrays["estimates"], drop.arrays["true_channels"]
    return model.summed_moments(drop.problem, decoding, *draws)


def decode_drop(drop: Drops, shared: tuple[Decoding, Stopping]) -> dict[str, Array]:
    """Share the bits of a placement whose arrays are its mean `Moments`. Results are in bits."""
    (problem, means), (decoding, stopping) = drop, shared
    outputs = model.outputs_of(problem, decoding.weighting, Moments(**means))
    capacity_nats, weights = (
        jnp.asarray(problem.capacity) * NATS_PER_BIT,
        jnp.asarray(problem.weights),
    )
    found = share_bits(outputs, decoding, weights, capacity_nats, stopping)
    valid = jnp.isfinite(found.objective) & jnp.isfinite(found.rates_nats).all()
    return {
        "rates": jnp.where(valid, found.rates_nats / NATS_PER_BIT, jnp.nan),
        "bits": found.design / NATS_PER_BIT,
        "iterations": found.iterations,
        "status": status_of(valid, found.converged),
    }
