"""WMMSE successive convex approximation, plain and accelerated.

Each pass scores one candidate by the exact rates, keeps it only if it is no worse, and proposes
the next from it. After a refusal, a pass goes back to the best design. Without quantizers this is
WMMSE alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.model import fronthaul
from jcran.model.forwarding import Forwarded, forward
from jcran.model.receivers.receiver import Reception
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened
from jcran.solvers import surrogate
from jcran.solvers.loop import branch, iterate, select
from jcran.solvers.proposal import Progress, Proposal, first_proposal, propose
from jcran.solvers.stopping import SKIPPED, Outcome, Stopping, recent_gain, record

_FIRST_GAIN = 0.01
_MOST_EXPECTED_ROUNDING, _MOST_SEEN_ROUNDING = 3e-3, 1e-4  # of the objective
_TIE_IN_FLOAT32 = 1e-5  # of the objective
_PATIENCE = 100.0  # iterations at the recent gain

Certificate = Callable[[Whitened, Design], Float[Array, ""]]
# Given a design and its rates, whether to stop there.
Condition = Callable[[Whitened, Design, Float[Array, " K"]], Bool[Array, ""]]


class Rules(NamedTuple):
    """What is fixed when the loop is compiled."""

    accelerated: bool = True
    certificate: Certificate | None = None
    until: Condition | None = None


class Data(NamedTuple):
    problem: Whitened
    stopping: Stopping
    rho: Float[Array, ""] | None


class State(NamedTuple):
    """With `refused`, the next pass goes back to `best`. It counts as no iteration.

    `stalled` says that the refused candidate came from a plain step. With `square_root`, rounding
    has grown too large for the faster forms, and the problem's own are used from here on.
    """

    best: Design
    rates_nats: Float[Array, " K"]
    progress: Progress
    proposal: Proposal
    gap: Float[Array, ""]
    history: Float[Array, " T"] | None
    refused: Bool[Array, ""]
    stalled: Bool[Array, ""]
    square_root: Bool[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]

    @property
    def usual(self) -> Bool[Array, ""]:
        return ~self.stalled & ~self.square_root


def solve(
    problem: Whitened,
    start: Design,
    stopping: Stopping,
    accelerated: bool = True,
    rho: Float[Array, ""] | None = None,
    certificate: Certificate | None = None,
    until: Condition | None = None,
) -> Outcome:
    """Ascend from a start. With a `certificate`, stop on its gap and not on the gain."""
    data, rules = Data(problem, stopping, rho), Rules(accelerated, certificate, until)
    usual_step = None
    if start.quantizers is None or _prices_suffice(rules, problem):
        usual_step = partial(step, rules, usual=True)
    state = iterate(partial(step, rules), data, init(data, start), usual_step)
    gap = None if certificate is None else certificate(problem, state.best)
    best = state.best
    by_covariances = accelerated and problem.square_root
    if by_covariances and problem.compression.side_information and best.quantizers is not None:
        # In float32, the covariance of all BSs gives the loads only roughly.
        best = lax.cond(
            state.progress.iteration >= 0,
            lambda: _filled(problem, state.best),
            lambda: state.best,
        )
    return Outcome(
        best,
        state.progress.objective,
        jnp.maximum(state.progress.iteration, 0),
        state.converged,
        state.history,
        gap,
        state.rates_nats,
    )


def _filled(problem: Whitened, design: Design) -> Design:
    return fronthaul.tighten(problem, design, fronthaul.feasible_loads(problem, design, True))[0]


def init(data: Data, start: Design) -> State:
    problem = data.problem
    infinite = jnp.array(jnp.inf, problem.weights.dtype)
    return State(
        best=start,
        rates_nats=jnp.zeros_like(problem.weights),
        progress=Progress(
            -infinite, jnp.full_like(infinite, _FIRST_GAIN), jnp.int32(0), jnp.int32(-1)
        ),
        proposal=first_proposal(problem, start),
        gap=infinite,
        history=record(data.stopping.history, jnp.int32(0), -infinite),
        refused=jnp.array(False),
        stalled=jnp.array(False),
        square_root=jnp.array(False),
        converged=jnp.array(False),
        done=jnp.equal(data.stopping.max_iterations, SKIPPED),
    )


def step(rules: Rules, data: Data, state: State, usual: bool = False) -> State:
    """One pass. With `usual`, which needs `state.usual`, the rare branches are not compiled."""
    if not (data.problem.square_root and rules.accelerated):
        return _pass(rules, data, state, usual)[0]

    def by_covariances() -> State:
        faster = data._replace(problem=data.problem.replace(square_root=False))
        new, signal, objective = _pass(rules, faster, state, usual)
        return select(_is_accurate(new, signal, objective), new, _anew_by_square_roots(state))

    return branch(
        not usual and state.square_root, lambda: _pass(rules, data, state, usual)[0], by_covariances
    )


def _anew_by_square_roots(state: State) -> State:
    """Start again from the best design, since rounding may have overrated it."""
    return state._replace(
        progress=state.progress._replace(
            objective=jnp.full_like(state.gap, -jnp.inf),
            gain=jnp.maximum(state.progress.gain, _MOST_SEEN_ROUNDING),
            streak=jnp.int32(0),
        ),
        proposal=state.proposal._replace(candidate=state.best, stepped=state.best),
        refused=jnp.array(False),
        stalled=jnp.array(False),
        square_root=jnp.array(True),
    )


def _is_accurate(
    state: State, signal: Complex[Array, "L N K d"], objective: Float[Array, ""]
) -> Bool[Array, ""]:
    """Rounding grows with the forwarded SNR. It also shows when a plain step seems to lose."""
    best = state.progress.objective
    expected = jnp.finfo(best.dtype).eps * linalg.squared(signal).sum((2, 3)).max()
    seen = jnp.where(state.stalled, best - objective, 0)
    return (
        jnp.isfinite(objective)
        & (expected <= _MOST_EXPECTED_ROUNDING * best)
        & (seen <= _MOST_SEEN_ROUNDING * best)
    )


def _pass(
    rules: Rules, data: Data, state: State, usual: bool
) -> tuple[State, Complex[Array, "L N K d"], Float[Array, ""]]:
    """Also the candidate's forwarded signal and its objective."""
    problem = data.problem
    proposal, forwarded, reception = _score(problem, state.proposal, rules.accelerated)
    objective = (problem.weights * reception.rates_nats).sum()
    judged = _judge(rules, data, state, proposal.candidate, objective, reception.rates_nats)
    returned = state._replace(refused=jnp.array(False), stalled=jnp.array(False))
    judged = select(state.refused, returned, judged)
    newton = not usual and (not _prices_suffice(rules, problem) or state.stalled)

    def go_on() -> Proposal:
        progress = judged.progress
        settled = rules.accelerated and progress.gain < _FIRST_GAIN
        model = surrogate.build(problem, forwarded, reception, settled)
        return propose(problem, model, proposal, progress, rules.accelerated, newton, data.rho)

    back = proposal._replace(candidate=judged.best, stepped=judged.best)
    following = lax.cond(judged.done | judged.refused, lambda: back, go_on)
    return judged._replace(proposal=following), forwarded.signal, objective


def _prices_suffice(rules: Rules, problem: Whitened) -> bool:
    """If links can pass capacity on, only the barrier solver can even out their prices."""
    return rules.accelerated and fronthaul.has_separate_limits(problem)


def _score(
    problem: Whitened, proposal: Proposal, fill: bool
) -> tuple[Proposal, Forwarded, Reception]:
    """Make the candidate feasible, and receive it."""
    candidate, stepped, warm_start = proposal
    if stepped.quantizers is not None:
        targets = fronthaul.feasible_loads(problem, candidate, fill)
        candidate, change = fronthaul.tighten(problem, candidate, targets)
        stepped = stepped._replace(quantizers=linalg.matmul(change, stepped.quantizers))
    forwarded = forward(problem, candidate)
    return Proposal(candidate, stepped, warm_start), forwarded, receive(problem, forwarded.signal)


def _judge(
    rules: Rules,
    data: Data,
    state: State,
    candidate: Design,
    objective: Float[Array, ""],
    rates: Float[Array, " K"],
) -> State:
    """Keep or refuse the candidate, and decide whether to stop."""
    (problem, stopping, _), before = data, state.progress
    finite = jnp.isfinite(objective)
    kept = finite & (objective >= before.objective)
    # A loss within rounding is no reason to go back, which costs a pass.
    tie = linalg.by_precision(objective, 0, _TIE_IN_FLOAT32 * rules.accelerated)
    refused = ~(finite & (objective >= (1 - tie) * before.objective))
    best, objective, rates = select(
        kept, (candidate, objective, rates), (state.best, before.objective, state.rates_nats)
    )
    # Overshooting says nothing about how near the top is; a refused plain step does.
    plain = finite & ((before.streak == 0) | (not rules.accelerated))
    gain = recent_gain(before.gain, before.objective, objective)
    gain = jnp.where(kept | plain, gain, before.gain)
    converged, gap = (gain < stopping.tolerance) & (before.iteration >= 0), state.gap
    if (certificate := rules.certificate) is not None:
        gap = lax.cond(converged, lambda: certificate(problem, best), lambda: gap)
        # The gap is of first order in the distance to the top, so it stalls near sqrt(rounding).
        resolvable = linalg.by_precision(gap, 1e-7, 1e-3)
        converged = gap <= jnp.maximum(stopping.tolerance, resolvable) * jnp.abs(objective)
    iteration = before.iteration + 1
    done = converged | (iteration >= stopping.max_iterations) | ~jnp.isfinite(objective)
    if stopping.to_beat is not None:
        done |= objective * (1 + _PATIENCE * gain) < stopping.to_beat
    if rules.until is not None:
        done |= rules.until(problem, best, rates)
    return state._replace(
        best=best,
        rates_nats=rates,
        progress=Progress(objective, gain, jnp.where(kept, before.streak + 1, 0), iteration),
        gap=gap,
        history=record(state.history, iteration, objective),
        refused=refused,
        stalled=refused & (before.streak == 0),
        converged=converged,
        done=done,
    )
