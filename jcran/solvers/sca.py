"""Successive convex approximation (SCA) of the weighted sum rate, plain and accelerated.

With U_k the MMSE filter and W_k = E_k^-1 the inverse error covariance at the current design,

    R_k >= log det W_k + d - Tr(W_k E_k(U_k, V, Q))

whose right side is concave in (V, Q). A tangent likewise bounds each link's load from above. Both
bounds are tight at that design, so the optimum of this convex problem is feasible and no worse.

Each pass scores one candidate by the exact rates, keeps it only if it is no worse, and proposes
the next from it. After a refusal, a pass goes back to the best design. Without quantizers this is
WMMSE alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jcran.compute import linalg
from jcran.model import fronthaul
from jcran.model.whitened import Design, Whitened
from jcran.solvers import candidates, surrogate
from jcran.solvers.candidates import Scored
from jcran.solvers.loop import branch, iterate, select
from jcran.solvers.proposal import Progress, Proposal, first_proposal, propose
from jcran.solvers.stopping import SKIPPED, Outcome, Stopping, recent_gain, record

FIRST_GAIN = 0.01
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

    `stalled` says that the refused candidate came from a plain step. With `exact_evaluation`,
    a faster form has proved too rough: float32 then takes square roots, and links scale in turn.
    """

    best: Design
    rates_nats: Float[Array, " K"]
    progress: Progress
    proposal: Proposal
    gap: Float[Array, ""]
    history: Float[Array, " T"] | None
    refused: Bool[Array, ""]
    stalled: Bool[Array, ""]
    exact_evaluation: Bool[Array, ""]
    converged: Bool[Array, ""]
    done: Bool[Array, ""]

    @property
    def usual(self) -> Bool[Array, ""]:
        return ~self.stalled & self.near_limits

    @property
    def near_limits(self) -> Bool[Array, ""]:
        """Whether all links can be scaled at once. A start's loads may be anything."""
        return ~self.exact_evaluation & (self.progress.iteration >= 0)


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
    # In float32, the covariance of all BSs gives the loads only roughly, however it is scaled.
    rough = problem.square_root and problem.compression.side_information
    if _estimates(rules, problem, start) or (
        accelerated and rough and start.quantizers is not None
    ):
        scored_any = state.progress.iteration >= 0
        state = lax.cond(scored_any, partial(_made_exact, problem), lambda state: state, state)
    return Outcome(
        state.best,
        state.progress.objective,
        jnp.maximum(state.progress.iteration, 0),
        state.converged,
        state.history,
        None if certificate is None else certificate(problem, state.best),
        state.rates_nats,
    )


def _made_exact(problem: Whitened, state: State) -> State:
    """Scale the best design exactly, and give it its true objective."""
    scored = candidates.score(problem, first_proposal(problem, state.best), fill=True)
    return _rescored(state, scored)._replace(
        history=record(state.history, state.progress.iteration, scored.objective)
    )


def _rescored(state: State, scored: Scored) -> State:
    return state._replace(
        best=scored.proposal.candidate,
        rates_nats=scored.reception.rates_nats,
        progress=state.progress._replace(objective=scored.objective),
    )


def init(data: Data, start: Design) -> State:
    problem = data.problem
    infinite = jnp.array(jnp.inf, problem.weights.dtype)
    return State(
        best=start,
        rates_nats=jnp.zeros_like(problem.weights),
        progress=Progress(
            -infinite, jnp.full_like(infinite, FIRST_GAIN), jnp.int32(0), jnp.int32(-1)
        ),
        proposal=first_proposal(problem, start),
        gap=infinite,
        history=record(data.stopping.history, jnp.int32(0), -infinite),
        refused=jnp.array(False),
        stalled=jnp.array(False),
        exact_evaluation=jnp.array(False),
        converged=jnp.array(False),
        done=jnp.equal(data.stopping.max_iterations, SKIPPED),
    )


def step(rules: Rules, data: Data, state: State, usual: bool = False) -> State:
    """One pass. With `usual`, which needs `state.usual`, the rare branches are not compiled."""
    single = data.problem.square_root and rules.accelerated
    if not (single or _estimates(rules, data.problem, state.best)):
        return _pass(rules, data, state, usual)[0]

    def by_covariances() -> State:
        faster = data._replace(problem=data.problem.replace(square_root=False))
        new, scored = _pass(rules, faster, state, usual)
        trusted = scored.trusted & (not single or _is_accurate(new, scored))
        return select(trusted, new, _restart_exactly(state))

    return branch(
        single and not usual and state.exact_evaluation,
        lambda: _pass(rules, data, state, usual)[0],
        by_covariances,
    )


def _restart_exactly(state: State) -> State:
    """Start again from the best design, which may have been overrated."""
    return state._replace(
        progress=state.progress._replace(
            objective=jnp.full_like(state.gap, -jnp.inf),
            gain=jnp.maximum(state.progress.gain, _MOST_SEEN_ROUNDING),
            streak=jnp.int32(0),
        ),
        proposal=state.proposal._replace(candidate=state.best, stepped=state.best),
        refused=jnp.array(False),
        stalled=jnp.array(False),
        exact_evaluation=jnp.array(True),
    )


def _is_accurate(state: State, scored: Scored) -> Bool[Array, ""]:
    """Rounding grows with the forwarded SNR. It also shows when a plain step seems to lose."""
    best = state.progress.objective
    snr = linalg.squared(scored.forwarded.signal).sum((2, 3)).max()
    seen = jnp.where(state.stalled, best - scored.objective, 0)
    return (
        jnp.isfinite(scored.objective)
        & (jnp.finfo(best.dtype).eps * snr <= _MOST_EXPECTED_ROUNDING * best)
        & (seen <= _MOST_SEEN_ROUNDING * best)
    )


def _pass(rules: Rules, data: Data, state: State, usual: bool) -> tuple[State, Scored]:
    problem = data.problem
    estimated = _estimates(rules, problem, state.best) and not problem.square_root
    if estimated:
        scored = candidates.estimate(problem, state.proposal, usual or state.near_limits)
    else:
        scored = candidates.score(problem, state.proposal, rules.accelerated)
    proposal, forwarded, reception, objective, links, _ = scored
    judged = _judge(rules, data, state, proposal.candidate, objective, reception.rates_nats)
    returned = state._replace(refused=jnp.array(False), stalled=jnp.array(False))
    if estimated:
        # Scaled once more, the best design has a truer estimate. A history holds no estimates.
        returned = select(jnp.isfinite(objective), _rescored(returned, scored), returned)
        if state.history is not None:
            exact = _made_exact(problem, judged._replace(history=state.history))
            judged = judged._replace(history=exact.history)
    judged = select(state.refused, returned, judged)
    # Fixed bits leave no load to hold within its limit, and so no multiplier to solve for.
    limited = not usual and problem.fixed_bits is None
    newton = limited and (not _prices_suffice(rules, problem) or state.stalled)

    def go_on() -> Proposal:
        progress = judged.progress
        settled = rules.accelerated and progress.gain < FIRST_GAIN
        model = surrogate.build(problem, forwarded, reception, settled, links)
        return propose(problem, model, proposal, progress, rules.accelerated, newton, data.rho)

    back = proposal._replace(candidate=judged.best, stepped=judged.best)
    following = lax.cond(judged.done | judged.refused, lambda: back, go_on)
    return judged._replace(proposal=following), scored


def _prices_suffice(rules: Rules, problem: Whitened) -> bool:
    """If links can pass capacity on, only the barrier solver can even out their prices."""
    return rules.accelerated and fronthaul.has_separate_limits(problem)


def _estimates(rules: Rules, problem: Whitened, design: Design) -> bool:
    return rules.accelerated and candidates.can_estimate(problem, design)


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
