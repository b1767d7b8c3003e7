"""The search for the one BS at which each user is decoded, where BSs do not cooperate.

Each trial picks an association by one rule, and designs for it. The best by the reported utility is
kept. All trials are passes of one loop, so that the solver is compiled once.

The rules are the strongest BS, the BS of the highest rate, and from there moves of one user at a
time, which under `min` go by `log`. Each is scored at full power and after a rough ascent. The last
two are then made anew from the best ascent's rates, and the winner gets the final ascent.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg, roots
from jcran.compute.loops import select
from jcran.methods.method import Given, Method, Options
from jcran.model.clusters import masked_sum
from jcran.model.whitened import Whitened
from jcran.model.whitening import NATS_PER_BIT, Orders, whiten
from jcran.problem import Problem
from jcran.solution import Solution

Serving = Int[Array, " K"]
NO_STATION = -1

_ROUGH_TOLERANCE = 1e-3
_LEAST_GAIN = 1e-4  # of the mean term of the utility: a move that gains less is not made

# A user's BS is the one that hears it most strongly, or gives it the highest rate, or raises the
# utility most within the links' capacities. The last trial keeps the best ascent's association.
_STRONGEST, _HIGHEST_RATE, _WITHIN_LINKS, _KEPT = range(4)
# The rates that a rule goes by are those at full power, or those of the best ascent so far.
_FULL_POWER, _BEST_ASCENT = False, True
# Each trial's rule, its rates, and whether it ascends or else stays at full power.
_TRIALS = (
    (_STRONGEST, _FULL_POWER, False),
    (_HIGHEST_RATE, _FULL_POWER, False),
    (_WITHIN_LINKS, _FULL_POWER, False),
    (_STRONGEST, _FULL_POWER, True),
    (_HIGHEST_RATE, _FULL_POWER, True),
    (_WITHIN_LINKS, _FULL_POWER, True),
    (_HIGHEST_RATE, _BEST_ASCENT, True),
    (_WITHIN_LINKS, _BEST_ASCENT, True),
    (_KEPT, _BEST_ASCENT, True),
)


class _Found(NamedTuple):
    """`value` is the equivalent rate."""

    solution: Solution
    value: Float[Array, ""]


class _State(NamedTuple):
    """`tried` holds each trial's association, so that none gets a second rough ascent."""

    best: _Found
    best_ascent: _Found
    full_power: Solution
    tried: Int[Array, "trials K"]


def served_by(problem: Problem, serving: Serving) -> Problem:
    """The problem in which each user's cluster is its one BS."""
    clusters = serving[:, None] == jnp.arange(len(problem.capacity))[None]
    return dataclasses.replace(problem, clusters=clusters, cluster_size=1)


def search(method: Method, problem: Problem, given: Given, options: Options) -> Solution:
    """The best design of a method that needs clusters of one BS, within the problem's own clusters.

    Only the last trial has the caller's tolerance and effort, and it gives the status and history.
    """
    stations, users = problem.channel.shape[:2]
    as_listed = Orders(decompression=jnp.arange(stations))
    whitened, scaling = whiten(problem, options.model, as_listed)
    order, stopping = scaling.decoding_order, options.stopping
    allowed = whitened.membership
    live = allowed & (problem.capacity > 0)[None]
    allowed = jnp.where(live.any(1, keepdims=True), live, allowed)
    strongest = _highest(linalg.squared(whitened.channel).sum((1, 2)).T, allowed)
    rules, bases, ascends = map(jnp.array, zip(*_TRIALS, strict=True))

    def associate(rule: Array, basis: Solution, cancelling: Array) -> Serving:
        serving = jnp.asarray(basis.serving)[order]
        unit = jnp.where(scaling.amplitude > 0, scaling.amplitude, 1)[:, None, None]
        beamformers = jnp.asarray(basis.beamformers)[order] / unit
        rates = _rates_at_each_station(
            whitened, beamformers, jnp.where(cancelling, serving, NO_STATION)
        )
        highest = jnp.where(rates.any(1), _highest(rates, allowed), serving)
        moves = jnp.where(rule == _WITHIN_LINKS, users, 0)
        balanced = _balance(whitened, jnp.asarray(problem.capacity), rates, allowed, highest, moves)
        return scaling.by_user(balanced)

    @partial(jax.jit, inline=True)  # traced once, for both its shapes and the loop
    def design(serving: Serving, ascending: Array, last: Array) -> _Found:
        rough = stopping._replace(
            max_iterations=jnp.where(ascending, stopping.max_iterations, 0),
            tolerance=jnp.maximum(stopping.tolerance, jnp.where(last, 0, _ROUGH_TOLERANCE)),
        )
        effort = None if options.effort is None else jnp.where(last, options.effort, 0)
        own = options.replace(stopping=rough, effort=effort)
        solution = method.solve(served_by(problem, serving), given, own)
        value = whitened.objective(jnp.asarray(solution.rates)[order])
        return _Found(dataclasses.replace(solution, serving=serving), value)

    def run_trial(trial: Array, state: _State) -> _State:
        rule, ascending, last = rules[trial], ascends[trial], rules[trial] == _KEPT
        basis = select(bases[trial], state.best_ascent.solution, state.full_power)
        serving = lax.cond(
            (rule == _STRONGEST) | last,
            lambda: jnp.where(last, jnp.asarray(basis.serving), scaling.by_user(strongest)),
            lambda: associate(rule, basis, bases[trial] | (rule == _WITHIN_LINKS)),
        )
        earlier = ascends & (jnp.arange(len(rules)) < trial)
        ascending &= last | ~(earlier & (state.tried == serving[None]).all(1)).any()
        found = design(serving, ascending, last)
        record = {name: getattr(found.solution, name) for name in ("status", "history")}
        record["iterations"] = state.best.solution.iterations + found.solution.iterations
        # A last trial that failed fails the drop.
        best = select(~(found.value < state.best.value), found, state.best)
        best = select(jnp.isnan(found.value) & ~last, state.best, best)
        return _State(
            best._replace(solution=dataclasses.replace(best.solution, **record)),
            select(ascending & (found.value > state.best_ascent.value), found, state.best_ascent),
            select(trial == 0, found.solution, state.full_power),
            state.tried.at[trial].set(serving),
        )

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(design, strongest, ascends[0], ascends[0]))
    unsolved = dataclasses.replace(blank.solution, serving=scaling.by_user(strongest))
    nothing = _Found(unsolved, blank.value - jnp.inf)
    state = _State(nothing, nothing, unsolved, jnp.zeros((len(rules), users), strongest.dtype))
    return lax.fori_loop(0, len(rules), run_trial, state).best.solution


def _highest(scores: Float[Array, "K L"], allowed: Bool[Array, "K L"]) -> Serving:
    best = jnp.where(allowed, scores, -1).argmax(1).astype(jnp.int32)
    return jnp.where(allowed.any(1), best, NO_STATION)


def _rates_at_each_station(
    problem: Whitened, beamformers: Complex[Array, "K M d"], serving: Serving
) -> Float[Array, "K L"]:
    """Each user's rate in bits if it alone moved to each BS. SIC cancels the users served there."""
    signal, _ = problem.heard_in_white_noise(beamformers)
    index = jnp.arange(len(serving))
    removed = problem.receiver.removes(index[:, None], index[None])

    def at_station(station: Array) -> Float[Array, " K"]:
        own = signal[station].swapaxes(0, 1)
        absent = (removed & (serving == station)[None]) | (index[:, None] == index[None])
        others = masked_sum(~absent, linalg.gram(own))
        # Rounding must not leave a strong interference of low rank with a negative eigenvalue.
        rounding = own.shape[1] * jnp.finfo(own.dtype).eps * linalg.trace(others)
        white = linalg.solve_lower(linalg.cholesky(linalg.plus_identity(others, 1 + rounding)), own)
        return linalg.log_det(roots.covariance_root(linalg.adjoint(white)))

    nats = lax.map(at_station, jnp.arange(len(signal))).T
    return jnp.where(nats > 0, nats / NATS_PER_BIT, 0)


def _balance(
    problem: Whitened,
    capacity: Float[Array, " L"],
    rates: Float[Array, "K L"],
    allowed: Bool[Array, "K L"],
    serving: Serving,
    most_moves: Int[Array, ""],
) -> Serving:
    """Move one user at a time, for the largest gain, with the rates on a full link scaled down.

    Any fair utility is taken for the sum of logarithms, since few moves change the minimum rate.
    """
    weights, tiny = problem.weights[:, None], jnp.finfo(rates.dtype).tiny
    fair, stations = problem.utility.fair, jnp.arange(len(capacity))
    terms = weights * (jnp.log(jnp.maximum(rates, tiny)) if fair else rates)
    # What each user adds to each BS's load, to its terms of the utility, and to its weights.
    parts = jnp.stack([rates, terms, jnp.broadcast_to(weights, rates.shape)])

    def worth(sums: Float[Array, "3 k L"]) -> Float[Array, "k L"]:
        load, term, weight = sums
        carried = jnp.where(load > capacity[None], capacity[None] / load, 1)
        return term + weight * jnp.log(jnp.maximum(carried, tiny)) if fair else term * carried

    def move(state: tuple[Serving, Array]) -> tuple[Serving, Array]:
        serving, left = state
        here = serving[:, None] == stations[None]
        sums = jnp.where(here[None], parts, 0).sum(1, keepdims=True)
        change = worth(sums + jnp.where(here[None], -parts, parts)) - worth(sums)
        gains = change + jnp.where(here, change, 0).sum(1, keepdims=True)
        gains = jnp.where(allowed & ~here, gains, 0)
        user, station = jnp.unravel_index(gains.argmax(), gains.shape)
        scale = weights.sum() if fair else worth(sums).sum()
        made = gains.max() > _LEAST_GAIN * scale / len(serving)
        moved = serving.at[user].set(station.astype(serving.dtype))
        return jnp.where(made, moved, serving), jnp.where(made, left - 1, 0)

    return lax.while_loop(lambda state: state[1] > 0, move, (serving, most_moves))[0]
