"""A start for the linear receiver among far more users than it can serve: add them one by one.

Each newcomer is the one who adds most to the weighted sum rate without quantization. That is a
rank-one update of the whitener of the total covariance.

Only the most promising candidates are scored exactly. It stops when nobody adds anything. If that
would overflow the working set, as at low SNR, every user starts. Under estimation error, each user
is judged at a power low enough for its error to stay below the thermal noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.indexing import largest, set_at
from jcran.compute.linalg import contract, matmul, squared
from jcran.model.whitened import Whitened
from jcran.solvers import working_set
from jcran.solvers.start import strongest_directions, useful_channel

_SHORTLIST = 12


class _State(NamedTuple):
    """
    Attributes:
        white: The whitener W, and beside it W x_j for each user j so far.
        errors: Those users' MSEs.
        strengths: ||W H_k||^2, which bounds the SINR that user k would get; or -1 once it is in.
    """

    white: Complex[Array, "LN LN+W"]
    errors: Float[Array, " W"]
    users: Int[Array, " W"]
    beams: Complex[Array, "W M M"]
    strengths: Float[Array, " K"]
    added_users: Int[Array, ""]
    gaining: Bool[Array, ""]


def first_beamformers(
    problem: Whitened, greedy: Bool[Array, ""] | bool | None
) -> Complex[Array, "K M d"]:
    """The greedy choice, or all users if that is off, does not apply or overflows a working set."""
    if greedy is None or problem.members is not None or not working_set.is_used(problem):
        return strongest_directions(problem)
    chosen = _choose(problem, greedy)
    users, room = len(problem.weights), len(chosen.users)

    def of_chosen() -> Array:
        beams = working_set.as_newcomers(chosen.beams[..., : problem.streams])
        targets = jnp.where(jnp.arange(room) < chosen.added_users, chosen.users, users)
        return set_at(jnp.zeros((users, *beams.shape[1:]), beams.dtype), targets, beams)

    fits = (chosen.added_users > 0) & (chosen.added_users < room)
    return lax.cond(fits, of_chosen, lambda: strongest_directions(problem))


def _judged_channel(problem: Whitened) -> Complex[Array, "LN M K"]:
    """The channel at powers at which each user's estimation error stays below the thermal noise."""
    channel = useful_channel(problem)
    if (error := problem.noise.error_powers()) is None:
        return channel
    return channel * lax.rsqrt(1 + error.sum(0))[None, None]


def _choose(problem: Whitened, wanted: Bool[Array, ""] | bool) -> _State:
    channel, weights, room = _judged_channel(problem), problem.weights, working_set.size(problem)
    rows, antennas, _ = channel.shape

    def add(state: _State) -> _State:
        scores = weights.astype(jnp.float32) * jnp.log1p(state.strengths.astype(jnp.float32))
        scores, listed = largest(jnp.where(state.strengths > 0, scores, -1), _SHORTLIST)
        seen = matmul(state.white[:, :rows], channel[..., listed].reshape(rows, -1))
        seen = seen.reshape(rows, antennas, -1)
        values, beams = linalg.eigh(linalg.inner_by_user(seen, seen))
        sinr, signals = (
            values[:, 0],
            linalg.materialize(contract("nms,sm->sn", seen, beams[..., 0])),
        )
        passed = matmul(signals.conj(), state.white)
        added = squared(passed[:, rows:]) / (1 + sinr[:, None])
        present = jnp.where(jnp.arange(room) < state.added_users, weights[state.users], 0)
        losses = (present[None] * jnp.log1p(added / state.errors[None])).sum(1)
        gains = jnp.where(scores > 0, weights[listed] * jnp.log1p(sinr) - losses, 0)

        best = gains.argmax()
        signal, passed, spread = signals[best], passed[best], jnp.sqrt(1 + sinr[best])
        white = state.white - signal[:, None] * passed[None] * (1 / (spread * (1 + spread)))
        taken = squared(contract("nmk,n->mk", channel, passed[:rows] * (1 / spread)))
        strengths = state.strengths - sum(taken)
        exact = jnp.where(gains > 0, values.sum(1) - taken[:, listed].sum(0), -1)
        return _State(
            set_at(white, jnp.s_[:, rows + state.added_users], signal * (1 / spread)),
            (state.errors + added[best]).at[state.added_users].set(1 / spread**2),
            state.users.at[state.added_users].set(listed[best]),
            set_at(state.beams, state.added_users, beams[best]),
            strengths.at[listed].set(exact.at[best].set(-1)),
            state.added_users + (gains[best] > 0),
            gains[best] > 0,
        )

    nobody = _State(
        jnp.eye(rows, rows + room, dtype=channel.dtype),
        jnp.ones(room, weights.dtype),
        jnp.zeros(room, jnp.int32),
        jnp.zeros((room, antennas, antennas), channel.dtype),
        linalg.power_by_user(channel),
        jnp.int32(0),
        jnp.asarray(wanted),
    )
    return lax.while_loop(lambda state: state.gaining & (state.added_users < room), add, nobody)
