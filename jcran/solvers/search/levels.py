"""The search, level of effort by level.

A level is one or more attempts. Attempt 0 is one local ascent, and is all of level 0. Attempt 1
exchanges users until no exchange promises a gain. Each later one does the same from a random
design. No attempt depends on how many follow, so more effort never ends lower.

All attempts are passes of one loop, so that the solver is compiled once.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jcran.compute import linalg
from jcran.model.whitened import Design, Whitened
from jcran.solvers.loop import select, when
from jcran.solvers.search import attempt, working_set
from jcran.solvers.search.perturbations import perturbed
from jcran.solvers.stopping import Outcome, Stopping, not_started

EFFORT = 1
# From what was found to the final design and its objective. It adds any iterations of its own.
Finish = Callable[[Outcome], Outcome]

_MOST_ATTEMPTS_A_LEVEL, _USERS_FOR_ONE_ATTEMPT = 4, 64


class _State(NamedTuple):
    """`best` is by the searched objective, and `result` by the finished one.

    `exhausted` says that no exchange is left to try at `best`.
    """

    attempt: Int[Array, ""]
    best: Outcome
    result: Outcome
    exhausted: Bool[Array, ""]
    last_iteration: Int[Array, ""]


def as_found(outcome: Outcome) -> Outcome:
    return outcome


def attempts_a_level(users: int) -> int:
    """With few users an attempt is cheap, and one user's choice moves the objective most."""
    return min(max(_USERS_FOR_ONE_ATTEMPT // users, 1), _MOST_ATTEMPTS_A_LEVEL)


def search(
    problem: Whitened,
    start: Design,
    stopping: Stopping,
    effort: Int[Array, ""] | int | None,
    finish: Finish = as_found,
) -> Outcome:
    """Levels 0 and 1 share `max_iterations`, and each later level has as many again.

    An `effort` of None is like 0, but compiles no search.
    """
    if effort is None:
        return finish(working_set.ascend(problem, start, stopping))
    each = attempts_a_level(len(problem.weights))
    attempts_a_restart = 2 * _MOST_ATTEMPTS_A_LEVEL // each  # among many users, they seldom win
    # The errors of real quantizers follow the signal, so SIC cannot cancel them, and an ascent
    # leaves out their correlation between BSs. So its objective cannot rule an attempt out.
    real = problem.compression.quantization.quantizer.scalar and start.quantizers is not None
    many_optima = working_set.silences_users(problem) or problem.utility.fair or real
    first_level_end: Array | int = each if many_optima else 1
    if problem.error is not None:  # which SIC cannot cancel
        first_level_end = jnp.where(problem.error.any(), each, first_level_end)
    # A gain that rounding could undo, or that the tolerance would not wait for, is none.
    margin = 1 + jnp.maximum(stopping.tolerance, linalg.by_precision(problem.weights, 1e-9, 1e-4))

    def level(attempt: Int[Array, ""]) -> Int[Array, ""]:
        return -(-attempt // each)

    def run_attempt(state: _State) -> _State:
        best, first = state.best, state.attempt == 0
        random = state.exhausted & (state.attempt > 1)
        restart = state.attempt % attempts_a_restart == 0
        design = lax.cond(
            random, lambda: perturbed(problem, best, state.attempt, restart), lambda: best.design
        )
        found, exhausted = attempt.run(
            problem, stopping, state.last_iteration, best, design, first | random, not real
        )
        better = first | (found.objective > margin * best.objective)
        result = _finished(finish, found, better | (real & random), state.result, first)
        best = select(better, found, best._replace(iterations=found.iterations))

        level_end = jnp.maximum(level(state.attempt), 1) * each
        goes_on = attempt.has_time(stopping, state.last_iteration - best.iterations)
        goes_on &= state.attempt < jnp.where(level_end == each, first_level_end, level_end)
        return _State(
            jnp.where(goes_on, state.attempt, level_end) + 1,
            best,
            result,
            exhausted | (random & ~better),
            jnp.where(goes_on, state.last_iteration, best.iterations + stopping.max_iterations),
        )

    def has_attempts_left(state: _State) -> Bool[Array, ""]:
        worthwhile = (stopping.max_iterations > 0) & (state.best.objective > 0)
        return level(state.attempt) <= jnp.where(worthwhile, effort, 0)

    blank = not_started(problem, start, stopping)
    unfinished = jax.tree.map(jnp.zeros_like, jax.eval_shape(finish, blank))
    limit = jnp.int32(stopping.max_iterations)
    state = _State(jnp.int32(0), blank, unfinished, jnp.array(False), limit)
    state = lax.while_loop(has_attempts_left, run_attempt, state)
    return state.result._replace(iterations=state.result.iterations + state.best.iterations)


def _finished(
    finish: Finish, found: Outcome, wanted: Bool[Array, ""], so_far: Outcome, first: Bool[Array, ""]
) -> Outcome:
    """The best finished outcome. Its iterations are those of all calls of `finish`."""
    found = found._replace(iterations=so_far.iterations)
    new = when(wanted, lambda _: finish(found), so_far)
    kept = select(first | (new.objective > so_far.objective), new, so_far)
    return kept._replace(iterations=new.iterations)
