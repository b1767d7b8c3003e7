"""The search, as a sequence of attempts. A level of effort is one or more of them.

Attempt 0 is one local ascent, and is all of level 0. Attempt 1 makes moves until none promises a
gain. Each later one does the same from a random design. No attempt depends on how many follow, so
more effort never ends lower. All ascents are passes of one loop, and so are compiled once.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.compute import linalg
from jcran.compute.loops import select
from jcran.model.band import Band
from jcran.model.whitened import Design, Whitened
from jcran.optimisation.ascent import SKIPPED, Outcome, Stopping, followed_by, not_started
from jcran.optimisation.utilities import WEIGHTED_SUM
from jcran.solvers import working_set
from jcran.solvers.search import subbands
from jcran.solvers.search.moves import Moves, Reorderings, UserExchanges, order_matters, perturbed

EFFORT = 1

_MOST_ATTEMPTS_A_LEVEL, _USERS_FOR_ONE_ATTEMPT = 4, 64
_ROUGH_TOLERANCE = 1e-3


def _moves_for(problem: Whitened) -> Moves:
    if order_matters(problem):
        return Reorderings()
    if isinstance(problem, Band):  # where even a fair optimum leaves users silent in a subband
        crowded = working_set.silences_users(problem.replace(utility=WEIGHTED_SUM))
        return subbands.SubbandExchanges() if crowded else Moves()
    return UserExchanges() if working_set.silences_users(problem) else Moves()


class Searched(NamedTuple):
    """The search between two attempts.

    Attributes:
        best: By the objective that is ascended. Its iterations are those of all attempts.
        exhausted: No move is left to try at `best`.
        last_iteration: Where the iterations of this level run out.
        resumed: A later stage has improved `best`, so it is ascended from before the next attempt.
    """

    attempt: Int[Array, ""]
    best: Outcome
    exhausted: Bool[Array, ""]
    last_iteration: Int[Array, ""]
    resumed: Bool[Array, ""]


class _Round(NamedTuple):
    """`current` is this attempt's best. With `fresh`, its design has yet to be ascended from."""

    current: Outcome
    fresh: Bool[Array, ""]
    memory: Any
    in_time: Bool[Array, ""]
    done: Bool[Array, ""]


@dataclasses.dataclass(frozen=True)
class Search:
    """Levels 0 and 1 share `max_iterations`, and each later level has as many again."""

    problem: Whitened
    ascend: Callable[[Whitened, Design, Stopping], Outcome]
    stopping: Stopping
    effort: Int[Array, ""] | int

    @property
    def margin(self) -> Float[Array, ""]:
        """The factor by which a design must be better: beyond rounding and the tolerance."""
        rounding = linalg.by_precision(self.problem.weights, 1e-9, 1e-4)
        return 1 + jnp.maximum(self.stopping.tolerance, rounding)

    @property
    def _attempts_a_level(self) -> int:
        """With few users an attempt is cheap, and one user's choice moves the objective most."""
        users = len(self.problem.weights)
        return min(max(_USERS_FOR_ONE_ATTEMPT // users, 1), _MOST_ATTEMPTS_A_LEVEL)

    def init(self, start: Design, order: Int[Array, " K"] | None) -> Searched:
        blank = not_started(start, self.problem.weights, self.stopping)._replace(order=order)
        no, limit = jnp.array(False), jnp.int32(self.stopping.max_iterations)
        return Searched(jnp.int32(0), blank, no, limit, no)

    def goes_on(self, state: Searched) -> Bool[Array, ""]:
        worthwhile = (self.stopping.max_iterations > 0) & (state.best.objective > 0)
        return state.resumed | (self._level(state.attempt) <= jnp.where(worthwhile, self.effort, 0))

    def attempt(self, state: Searched) -> tuple[Searched, Outcome, Bool[Array, ""]]:
        """Make the next attempt. Also returns what it found, and whether that may be the best."""
        problem, best, first = self.problem, state.best, state.attempt == 0
        random = state.exhausted & (state.attempt > 1) & ~state.resumed
        # Among many users, a design that is all new seldom wins.
        restart = state.attempt % (2 * _MOST_ATTEMPTS_A_LEVEL // self._attempts_a_level) == 0
        shake = subbands.perturbed if isinstance(problem, Band) else perturbed
        design = lax.cond(
            random,
            lambda: shake(problem.of_users(best.order), best, state.attempt, restart),
            lambda: best.design,
        )
        found, exhausted = self._rounds(state, design, first | random)
        better = first | (found.objective > self.margin * best.objective)
        best = select(better, found, best._replace(iterations=found.iterations))

        level_end = jnp.maximum(self._level(state.attempt), 1) * self._attempts_a_level
        last_attempt = jnp.where(
            level_end == self._attempts_a_level, self._level_1_end(), level_end
        )
        goes_on = self._has_time(state.last_iteration - best.iterations)
        goes_on &= state.attempt < last_attempt
        following = Searched(
            jnp.where(goes_on, state.attempt, level_end) + 1,
            best,
            exhausted | (random & ~better),
            jnp.where(
                goes_on, state.last_iteration, best.iterations + self.stopping.max_iterations
            ),
            jnp.array(False),
        )
        same = state._replace(best=best, resumed=following.resumed)
        # An ascent only approximates real quantizers, so it cannot rule an attempt out.
        promising = better | (problem.fronthaul.is_scalar & random)
        return select(state.resumed, same, following), found, promising

    def resume(self, state: Searched, improved: Outcome, wanted: Bool[Array, ""]) -> Searched:
        """Make an improvement of the best design the start of one more ascent, if `wanted`."""
        best = improved._replace(iterations=state.best.iterations, converged=jnp.array(False))
        return select(wanted, state._replace(best=best, resumed=wanted), state)

    def _level(self, attempt: Int[Array, ""]) -> Int[Array, ""]:
        return -(-attempt // self._attempts_a_level)

    def _level_1_end(self) -> Int[Array, ""]:
        """Level 1 has random attempts only where optima lie far apart.

        SIC from all BSs brings them close, unless some of the noise follows the signal.
        """
        problem = self.problem
        far_apart = working_set.silences_users(problem) or problem.utility.fair
        follows_signal = problem.noise.follows_power | problem.fronthaul.is_scalar
        return jnp.where(far_apart | follows_signal, jnp.int32(self._attempts_a_level), 1)

    def _has_time(self, left: Int[Array, ""]) -> Bool[Array, ""]:
        """The last quarter of the iterations is kept for converging."""
        return left > self.stopping.max_iterations // 4

    def _rounds(
        self, state: Searched, design: Design, fresh: Bool[Array, ""]
    ) -> tuple[Outcome, Bool[Array, ""]]:
        """Ascend roughly from a fresh design, make moves while they promise a gain, and converge.

        Before there is any best design, it only ascends. The iterations and the history go on from
        the best design's. Also returns whether the moves ran out in time.
        """
        problem, stopping, best = self.problem, self.stopping, state.best
        moves, gives_up = _moves_for(problem), not problem.fronthaul.is_scalar

        def one_round(now: _Round) -> _Round:
            current, left = now.current, state.last_iteration - now.current.iterations
            in_time = ~now.fresh & self._has_time(left)
            move = moves.propose(problem, current, now.memory, in_time & ~state.resumed)
            rough = move.made | (now.fresh & jnp.isfinite(best.objective))
            limit = jnp.where(move.made, jnp.minimum(left, moves.iterations), left)
            unsettled = move.made | (current.objective != best.objective) | ~best.converged
            own = Stopping(
                # Under `vmap` this body also runs for drops that are done.
                jnp.where(unsettled & ~now.done, limit, SKIPPED),
                jnp.maximum(stopping.tolerance, jnp.where(rough, _ROUGH_TOLERANCE, 0)),
                stopping.history,
                to_beat=jnp.where(rough | (not gives_up), -jnp.inf, best.objective),
            )
            result = self.ascend(problem.of_users(move.order), move.design, own)
            result = result._replace(order=move.order)
            return _Round(
                followed_by(current, result)._replace(converged=result.converged),
                jnp.array(False),
                moves.learn(problem, move, current, result),
                in_time,
                ~rough,
            )

        current = best._replace(design=design, objective=jnp.where(fresh, -jnp.inf, best.objective))
        no = jnp.array(False)
        first = _Round(current, fresh, moves.init(problem, best, fresh), no, no)
        last = lax.while_loop(lambda now: ~now.done, one_round, first)
        return last.current, last.in_time
