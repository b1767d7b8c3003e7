"""The discrete changes to a design that no ascent can make: who sends, and SIC's decoding order."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.random import threefry_2x32
from jaxtyping import Bool, Float, Int

from jcran.compute import linalg
from jcran.compute.loops import select
from jcran.model.whitened import Design, Whitened, transmit_power
from jcran.optimisation.ascent import Outcome
from jcran.solvers import working_set
from jcran.solvers.search import exchanges
from jcran.solvers.search.exchanges import LEAST_GAIN, NO_USER
from jcran.solvers.start import break_symmetry

_ITERATIONS_AN_EXCHANGE = 8
_FAILED_ROUNDS = 2  # that end the exchanges
_OTHER_ORDERS = 4
_SILENCED_USERS, _MOST_SILENCED_SHARE = 4.0, 0.4
_POWER_SPREAD_DB = 40.0


class Move(NamedTuple):
    """A design to ascend from, with its users in `order`. It is the old one unless `made`."""

    design: Design
    order: Int[Array, " K"] | None
    made: Bool[Array, ""]
    memory: Any


class Moves:
    """A kind of move, which here is none. An ascent after one takes at most `iterations`."""

    iterations = 2**30

    def init(self, problem: Whitened, current: Outcome, fresh: Bool[Array, ""]) -> Any:
        """The memory at the start of an attempt, which may be from a `fresh` design."""
        return None

    def propose(
        self, problem: Whitened, current: Outcome, memory: Any, allowed: Bool[Array, ""]
    ) -> Move:
        return Move(current.design, current.order, jnp.array(False), memory)

    def learn(self, problem: Whitened, move: Move, current: Outcome, result: Outcome) -> Any:
        """The memory after the ascent from a move has given its result."""
        return move.memory


class UserExchanges(Moves):
    """Silent users take the places of others. The memory is the pairs that failed, and the last."""

    iterations = _ITERATIONS_AN_EXCHANGE

    def init(self, problem: Whitened, current: Outcome, fresh: Bool[Array, ""]) -> Any:
        no_pairs = jnp.full((exchanges.most_at_once(problem), 2), NO_USER, jnp.int32)
        return jnp.tile(no_pairs, (_FAILED_ROUNDS, 1)), no_pairs

    def propose(
        self, problem: Whitened, current: Outcome, memory: Any, allowed: Bool[Array, ""]
    ) -> Move:
        failed, pairs = memory
        design, pairs = lax.cond(
            allowed & (failed[-len(pairs), 0] == NO_USER) & (current.objective > 0),
            lambda: exchanges.propose(problem, current, failed),
            lambda: (current.design, jnp.full_like(pairs, NO_USER)),
        )
        return Move(design, None, pairs[0, 0] != NO_USER, (failed, pairs))

    def learn(self, problem: Whitened, move: Move, current: Outcome, result: Outcome) -> Any:
        # A round that is undone still gains a little by iterating, and would be made again.
        failed, pairs = move.memory
        in_vain = move.made & ~(result.objective > (1 + LEAST_GAIN) * current.objective)
        return jnp.where(in_vain, jnp.concatenate([pairs, failed[: -len(pairs)]]), failed), pairs


class _Tried(NamedTuple):
    """`worth` adds up each user's marginal weight over the orders so far, of which this is last."""

    order: Int[Array, " K"]
    worth: Float[Array, " K"]
    left: Int[Array, ""]


class Reorderings(Moves):
    """Other decoding orders for a fair utility.

    A weighted sum rate is highest if larger weights are decoded later. So each next order sorts the
    users by their marginal weights, averaged over the orders so far: the last alone would swing.
    """

    def init(self, problem: Whitened, current: Outcome, fresh: Bool[Array, ""]) -> _Tried:
        left = jnp.where(fresh, 0, jnp.int32(_OTHER_ORDERS))
        return _Tried(jnp.asarray(current.order), _marginal_shares(problem, current), left)

    def propose(
        self, problem: Whitened, current: Outcome, memory: _Tried, allowed: Bool[Array, ""]
    ) -> Move:
        order = memory.order[jnp.argsort(memory.worth[memory.order], stable=True)]
        made = allowed & (memory.left > 0) & (order != memory.order).any()
        order = jnp.where(made, order, jnp.asarray(current.order))
        places = jnp.argsort(jnp.asarray(current.order))[order]
        design = current.design.of_users(places)
        return Move(design, order, made, memory)

    def learn(self, problem: Whitened, move: Move, current: Outcome, result: Outcome) -> _Tried:
        worth = move.memory.worth + _marginal_shares(problem, result)
        tried = _Tried(jnp.asarray(move.order), worth, move.memory.left - 1)
        return select(move.made, tried, move.memory)


def _marginal_shares(problem: Whitened, found: Outcome) -> Float[Array, " K"]:
    """The users' marginal weights as shares of their sum, in the problem's own order."""
    weights = problem.weights[found.order]
    marginal = problem.utility.slopes(weights, found.rates_nats, found.multipliers)
    return jnp.zeros_like(marginal).at[found.order].set(marginal / marginal.sum())


def order_matters(problem: Whitened) -> bool:
    """Whether the best decoding order depends on the design."""
    return problem.utility.fair and problem.receiver.cancels


def perturbed(
    problem: Whitened, best: Outcome, attempt: Int[Array, ""], restart: Bool[Array, ""]
) -> Design:
    """Silence a few users and wake others at random powers, or with `restart` draw all anew.

    The draws depend on the attempt's number alone.
    The quantizers always start afresh: the old ones have dropped what only new users would send.
    """
    beamformers, quantizers = best.design
    users, *shape = beamformers.shape
    draws = uniform(attempt, 3 + 2 * shape[0] * shape[1], users).astype(best.rates_nats.dtype)
    priority, staying, back_off = draws[:3]
    beams = lax.complex(*(2 * draws[3:].reshape(2, *shape, -1) - 1)).transpose(2, 0, 1)
    beams *= lax.rsqrt(transmit_power(beams)[:, None, None])

    active = working_set.activity(problem, beamformers, best.rates_nats) >= 1
    active &= ~restart
    silenced_share = _SILENCED_USERS / active.sum(dtype=draws.dtype)
    kept = active & (staying > jnp.minimum(silenced_share, _MOST_SILENCED_SHARE))
    woken = jnp.zeros_like(active).at[working_set.most_active(problem, kept + priority)].set(True)
    power = jnp.where(woken & ~active, 10 ** (-_POWER_SPREAD_DB / 10 * back_off**2), 0)
    return Design(
        jnp.where(kept[:, None, None], beamformers, beams * jnp.sqrt(power)[:, None, None]),
        break_symmetry(problem, linalg.identity_like(quantizers)),
    )


def uniform(seed: Int[Array, ""], rows: int, columns: int) -> Float[Array, "rows columns"]:
    """Uniform draws. `jax.random` would count in 64 bits, and depend on the caller's config."""
    key = jnp.stack([0, seed]).astype(jnp.uint32)
    bits = threefry_2x32(key, jnp.arange(rows * columns, dtype=jnp.uint32))
    return bits.reshape(rows, columns).astype(jnp.float32) / 2.0**32
