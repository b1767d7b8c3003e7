"""One attempt of the search: ascend roughly, exchange users while that gains, and converge."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jcran.model.whitened import Design, Whitened
from jcran.solvers.search import exchanges, working_set
from jcran.solvers.search.exchanges import LEAST_GAIN, NO_USER
from jcran.solvers.stopping import SKIPPED, Outcome, Stopping, followed_by

_ITERATIONS_A_ROUND = 8
_ROUGH_TOLERANCE = 1e-3
_REFUSED_ROUNDS = 2  # that end the exchanges


class _State(NamedTuple):
    """`current` is this attempt's best. With `fresh`, its design has yet to be ascended from."""

    current: Outcome
    fresh: Bool[Array, ""]
    refused: Int[Array, "R 2"]
    exhausted: Bool[Array, ""]
    done: Bool[Array, ""]


def has_time(stopping: Stopping, left: Int[Array, ""]) -> Bool[Array, ""]:
    """The last quarter of the iterations is kept for converging."""
    return left > stopping.max_iterations // 4


def run(
    problem: Whitened,
    stopping: Stopping,
    last_iteration: Int[Array, ""],
    best: Outcome,
    design: Design,
    fresh: Bool[Array, ""],
    gives_up: bool,
) -> tuple[Outcome, Bool[Array, ""]]:
    """From a `fresh` design, or else from `best`. Also whether the exchanges ran out in time.

    Before there is any best, it only ascends. The iterations and history go on from `best`'s.
    With `gives_up`, it does not converge a design that cannot beat `best`.
    """
    at_once = exchanges.most_at_once(problem)
    no_pairs = jnp.full((at_once, 2), NO_USER, jnp.int32)

    def run_round(state: _State) -> _State:
        current = state.current
        left = last_iteration - current.iterations
        in_time = ~state.fresh & has_time(stopping, left)
        design, pairs = current.design, no_pairs
        if working_set.silences_users(problem):
            design, pairs = lax.cond(
                in_time & (state.refused[-at_once, 0] == NO_USER) & (current.objective > 0),
                lambda: exchanges.propose(problem, current, state.refused),
                lambda: (current.design, no_pairs),
            )
        exchanging = pairs[0, 0] != NO_USER
        rough = exchanging | (state.fresh & jnp.isfinite(best.objective))
        limit = jnp.where(exchanging, jnp.minimum(left, _ITERATIONS_A_ROUND), left)
        unsettled = exchanging | (current.objective != best.objective) | ~best.converged
        trial = working_set.ascend(
            problem,
            design,
            Stopping(
                # Under `vmap` this body also runs for drops that are done.
                jnp.where(unsettled & ~state.done, limit, SKIPPED),
                jnp.maximum(stopping.tolerance, jnp.where(rough, _ROUGH_TOLERANCE, 0)),
                stopping.history,
                to_beat=jnp.where(rough | (not gives_up), -jnp.inf, best.objective),
            ),
        )
        # A round that is undone still gains a little by iterating, and would be made again.
        refused = exchanging & ~(trial.objective > (1 + LEAST_GAIN) * current.objective)
        return _State(
            followed_by(current, trial)._replace(converged=trial.converged),
            jnp.array(False),
            jnp.where(refused, jnp.concatenate([pairs, state.refused[:-at_once]]), state.refused),
            in_time,
            ~rough,
        )

    current = best._replace(design=design, objective=jnp.where(fresh, -jnp.inf, best.objective))
    refused = jnp.tile(no_pairs, (_REFUSED_ROUNDS, 1))
    state = _State(current, fresh, refused, jnp.array(False), jnp.array(False))
    state = lax.while_loop(lambda state: ~state.done, run_round, state)
    return state.current, state.exhausted
