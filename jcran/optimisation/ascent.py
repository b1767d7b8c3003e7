"""The one loop of every local ascent: evaluate a candidate, keep or reject it, propose the next.

What a design is, and how a candidate is made and evaluated, is the business of a `Step`. The loop
keeps the best design, so an ascent never ends below its start.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.compute import linalg
from jcran.compute.loops import iterate, select

MAX_ITERATIONS = 500
TOLERANCE = 1e-5
SKIPPED = -1  # as `max_iterations`: not even the start is evaluated
FIRST_GAIN = 0.01
_MEMORY = 0.6  # of the moving average of the gains
_PATIENCE = 100.0  # iterations at the recent gain
_GAIN_AFTER_RESTART = 1e-4
_LEAST_HISTORY = 512


class Stopping(NamedTuple):
    """`history` is a blank array with room for the start and every iteration, or None.

    An ascent gives up once its gains are too small to reach `to_beat`.
    """

    max_iterations: Int[Array, ""] | int
    tolerance: Float[Array, ""] | float
    history: Float[Array, " T"] | None = None
    to_beat: Float[Array, ""] | None = None


class Outcome(NamedTuple):
    """The best design that an ascent, or a stage after it, has found.

    Attributes:
        objective: The utility's equivalent rate, in nats.
        multipliers: What a further nat of each user's rate is worth, at any scale.
        gap_nats: A certified distance to the optimum, where the method has one.
        order: If the users have been permuted, their places in the problem as it was given.
    """

    design: Any
    objective: Float[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    history: Float[Array, " T"] | None
    rates_nats: Float[Array, " K"]
    multipliers: Float[Array, " K"]
    gap_nats: Float[Array, ""] | None = None
    order: Int[Array, " K"] | None = None


class Trial(NamedTuple):
    """A candidate, made feasible and evaluated. `details` are for the step that goes on from it.

    An objective that is only estimated may turn out not to be `trusted`. A step whose objective
    does not always rise gives a `gain` of its own, and none of its finite candidates is rejected.
    """

    design: Any
    objective: Float[Array, ""]
    rates_nats: Float[Array, " K"]
    multipliers: Float[Array, " K"]
    details: Any
    trusted: Bool[Array, ""] | bool = True
    gain: Float[Array, ""] | None = None


class Ascent(NamedTuple):
    """The loop's state.

    Attributes:
        best: Its `iterations` are -1 until the start has been evaluated.
        memory: The step's own state, with the next candidate.
        gain: A moving average of the relative gain of an iteration.
        streak: The candidates that were kept in a row. At 0 a step must be a cautious one.
        rejected: The last candidate was worse, so the next pass goes back to `best`. That pass
            counts as no iteration.
        stalled: The rejected candidate came from a cautious step.
        exact: An estimate has proved too rough, so candidates must now be evaluated exactly.
    """

    best: Outcome
    memory: Any
    gain: Float[Array, ""]
    streak: Int[Array, ""]
    rejected: Bool[Array, ""]
    stalled: Bool[Array, ""]
    exact: Bool[Array, ""]
    done: Bool[Array, ""]

    @property
    def usual(self) -> Bool[Array, ""]:
        """Whether the next pass is not the first, and needs none of a step's rare branches."""
        return ~self.stalled & ~self.exact & (self.best.iterations >= 0)


class Step:
    """One way to improve a design. It is a pytree, and holds its problem.

    Attributes:
        accelerated: It takes longer steps while its candidates are kept.
        estimates: `evaluate` may estimate the objective, so results must come from `exactly`.
        has_usual_form: It is cheaper if told that a pass is `Ascent.usual`. Under `vmap`, which
            runs both sides of every branch, most passes are then made in that form.
    """

    accelerated: bool

    @property
    def estimates(self) -> bool:
        return False

    @property
    def has_usual_form(self) -> bool:
        return False

    def init(self, start: Any) -> Any:
        """The memory whose candidate is the start."""
        raise NotImplementedError

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        """Make the memory's candidate feasible, and evaluate it."""
        raise NotImplementedError

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> Any:
        """The memory with a new candidate, made from the trial."""
        raise NotImplementedError

    def back(self, state: Ascent, trial: Trial) -> Any:
        """The memory whose candidate is the best design."""
        raise NotImplementedError

    def exactly(self, design: Any) -> Trial:
        raise NotImplementedError

    def has_converged(self, state: Ascent, tolerance: Float[Array, ""] | float) -> Bool[Array, ""]:
        return (state.gain < tolerance) & (state.best.iterations > 0)

    def must_stop(self, state: Ascent) -> Bool[Array, ""]:
        return ~jnp.isfinite(state.best.objective)


def ascend(
    step: Step,
    start: Outcome,
    stopping: Stopping,
    first_gain: Float[Array, ""] | float = FIRST_GAIN,
) -> Outcome:
    """Iterate from a design that is `not_started`, until the step converges or must stop."""
    no = jnp.array(False)
    state = Ascent(
        best=start._replace(iterations=jnp.int32(-1)),
        memory=step.init(start.design),
        gain=jnp.full_like(start.objective, first_gain),
        streak=jnp.int32(0),
        rejected=no,
        stalled=no,
        exact=no,
        done=jnp.equal(stopping.max_iterations, SKIPPED),
    )
    usual_pass = partial(_one_pass, usual=True) if step.has_usual_form else None
    best = iterate(_one_pass, (step, stopping), state, usual_pass).best
    if step.estimates:
        best = lax.cond(best.iterations >= 0, partial(_made_exact, step), lambda best: best, best)
    return best._replace(iterations=jnp.maximum(best.iterations, 0))


def _one_pass(given: tuple[Step, Stopping], state: Ascent, usual: bool = False) -> Ascent:
    step, stopping = given
    trial, no = step.evaluate(state, usual), jnp.array(False)
    judged = _judged(step, stopping, state, trial)
    again = select(jnp.isfinite(trial.objective), _evaluated_as(state.best, trial), state.best)
    new = select(state.rejected, state._replace(best=again, rejected=no), judged)
    if trial.trusted is not True:
        new = select(trial.trusted, new, _restarted_exactly(state))
    memory = lax.cond(
        new.done | new.rejected | jnp.logical_not(trial.trusted),
        lambda: step.back(new, trial),
        lambda: step.propose(new, trial, usual),
    )
    return new._replace(memory=memory, stalled=new.stalled & new.rejected)


def _judged(step: Step, stopping: Stopping, state: Ascent, trial: Trial) -> Ascent:
    """Keep or reject the candidate, and decide whether to stop."""
    before, finite = state.best, jnp.isfinite(trial.objective)
    kept = finite & (trial.objective >= before.objective)
    # A loss within rounding is no reason to go back, which costs a pass.
    tie = linalg.by_precision(trial.objective, 0, 1e-5 * step.accelerated)
    rejected = ~(finite & (trial.objective >= (1 - tie) * before.objective))
    best = select(
        kept, _evaluated_as(before, trial)._replace(multipliers=trial.multipliers), before
    )
    best = best._replace(iterations=before.iterations + 1)
    if best.history is not None:
        shown = step.exactly(best.design) if step.estimates else best
        best = best._replace(history=record(best.history, best.iterations, shown.objective))

    # Overshooting says nothing about how near the optimum is. A rejected cautious step does.
    cautious = finite & ((state.streak == 0) | (not step.accelerated))
    gain = recent_gain(state.gain, before.objective, best.objective)
    gain = jnp.where(kept | cautious, gain, state.gain)
    if trial.gain is not None:
        gain, rejected = _averaged(state.gain, trial.gain), ~finite
    state = state._replace(
        best=best,
        gain=gain,
        streak=jnp.where(kept, state.streak + 1, 0),
        rejected=rejected,
        stalled=rejected & (state.streak == 0),
    )
    converged = step.has_converged(state, stopping.tolerance)
    done = converged | (best.iterations >= stopping.max_iterations) | step.must_stop(state)
    if stopping.to_beat is not None:
        done |= best.objective * (1 + _PATIENCE * state.gain) < stopping.to_beat
    return state._replace(best=best._replace(converged=converged), done=done)


def _evaluated_as(outcome: Outcome, trial: Trial) -> Outcome:
    return outcome._replace(
        design=trial.design, objective=trial.objective, rates_nats=trial.rates_nats
    )


def _made_exact(step: Step, best: Outcome) -> Outcome:
    best = _evaluated_as(best, step.exactly(best.design))
    return best._replace(history=record(best.history, best.iterations, best.objective))


def _restarted_exactly(state: Ascent) -> Ascent:
    """Start again from the best design, which may have been overrated."""
    return state._replace(
        best=state.best._replace(objective=jnp.full_like(state.gain, -jnp.inf)),
        gain=jnp.maximum(state.gain, _GAIN_AFTER_RESTART),
        streak=jnp.int32(0),
        rejected=jnp.array(False),
        stalled=jnp.array(False),
        exact=jnp.array(True),
    )


def with_momentum(before: Any, stepped: Any, kept: Int[Array, ""]) -> Any:
    """Nesterov's momentum: go on past a step, by more of it the more steps were `kept` in a row."""
    streak = jnp.maximum(kept, 0).astype(jax.tree.leaves(stepped)[0].real.dtype)
    momentum = streak / (streak + 1.5)
    ahead = jax.tree.map(lambda new, old: new + momentum * (new - old), stepped, before)
    return select(streak > 0, ahead, stepped)


def not_started(design: Any, weights: Float[Array, " K"], stopping: Stopping) -> Outcome:
    """A design that has yet to be evaluated, and that any other beats."""
    lowest, zero = jnp.array(-jnp.inf, weights.dtype), jnp.int32(0)
    history = record(stopping.history, zero, lowest)
    return Outcome(
        design, lowest, zero, jnp.array(False), history, jnp.zeros_like(weights), weights
    )


def blank_history(entries: int) -> Any:
    """Zeros with room for this many entries, in few sizes, since each size is another kernel."""
    room = _LEAST_HISTORY
    while room < entries:
        room *= 4
    return np.zeros(room)


def trim_history(history: Any, entries: int) -> Any:
    """The first entries of a history, of which the last holds the final objective."""
    return history[..., np.append(np.arange(entries - 1), -1)]


def followed_by(first: Outcome, second: Outcome) -> Outcome:
    """The better of two ascents, with the iterations of both.

    The history is the best objective so far. Its last entry also stands for all that come later.
    """
    history = first.history
    if history is not None and second.history is not None:
        since = jnp.arange(len(history)) - first.iterations
        later = jnp.where(since >= 0, second.history[jnp.maximum(since, 0)], -jnp.inf)
        history = jnp.maximum(history, later.at[-1].set(second.objective))
    better = select(second.objective >= first.objective, second, first)
    return better._replace(iterations=first.iterations + second.iterations, history=history)


def recent_gain(
    before: Float[Array, ""], old: Float[Array, ""], new: Float[Array, ""]
) -> Float[Array, ""]:
    """A moving average of the relative gain of an iteration, so that one short step is no stop."""
    return _averaged(before, jnp.where(new > old, (new - old) / jnp.abs(new), 0))


def _averaged(before: Float[Array, ""], gain: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(jnp.isfinite(gain), _MEMORY * before + (1 - _MEMORY) * gain, before)


def record(
    history: Float[Array, " T"] | None, iteration: Int[Array, ""], objective: Float[Array, ""]
) -> Float[Array, " T"] | None:
    """Hold the objective from this iteration on, so that a finished drop's curve stays flat.

    An earlier entry above it was overrated by rounding.
    """
    if history is None:
        return None
    return jnp.where(
        jnp.arange(len(history)) >= iteration, objective, jnp.minimum(history, objective)
    )
