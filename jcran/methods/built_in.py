"""What every built-in method does: whiten, design, score exactly, and restore the units."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from jcran.compute import linalg, roots
from jcran.methods import ordering, reporting
from jcran.methods.method import Given, Goal, Method, Settings
from jcran.model import fronthaul, noise, scoring, sending
from jcran.model.whitened import Design, Whitened, membership
from jcran.model.whitening import NATS_PER_BIT, Orders, Scaling, whiten
from jcran.problem import Problem
from jcran.solution import Solution
from jcran.solvers import exact_ascent
from jcran.solvers.loop import select
from jcran.solvers.search.greedy import first_beamformers
from jcran.solvers.search.levels import Finish, as_found
from jcran.solvers.search.working_set import silences_users
from jcran.solvers.start import initial_design, repaired, unscaled_design
from jcran.solvers.stopping import Outcome


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BuiltIn(Method):
    """
    Attributes:
        design: Works on the whitened problem. It may be given a start. It returns what the
            `Finish` that it is given makes of its outcome.
        score: What to report of the final design.
    """

    design: Callable[[Whitened, Settings, Design | None, Finish], Outcome]
    score: Callable[[Problem, Whitened, Scaling, Design], reporting.Final] = reporting.quantized

    def solve(self, problem: Problem, given: Given, settings: Settings, goal: Goal) -> Solution:
        orders = orders_for(problem, given, goal)

        def in_order(decoding: Int[Array, " K"] | None, effort: Any) -> Solution:
            ordered = given._replace(orders=orders._replace(decoding=decoding))
            return self._solve_in_order(problem, ordered, settings._replace(effort=effort), goal)

        if settings.effort is not None and goal.utility.fair and goal.receiver.cancels:
            first = whiten(problem, orders, goal.receiver, goal.compression, goal.utility)
            solution = ordering.search(in_order, *first, jnp.asarray(settings.effort))
        else:
            solution = in_order(orders.decoding, settings.effort)
        if given.start is None:
            return solution
        return _no_worse(solution, reporting.of_design(problem, given.start, orders, goal))

    def _solve_in_order(
        self, problem: Problem, given: Given, settings: Settings, goal: Goal
    ) -> Solution:
        whitened, scaling = whiten(
            problem, given.orders, goal.receiver, goal.compression, goal.utility
        )
        finish = self._finish(problem, whitened, scaling, settings, goal)
        if given.start is not None:
            start = repaired(whitened, scaling.to_whitened(given.start))
            outcome = self.design(whitened, settings, start, finish)
        elif goal.local:
            outcome = self._design_each_cluster(whitened, settings, finish)
        elif whitened.capacities_nats.total is not None:
            outcome = self._share_budget(whitened, settings, finish)
        else:
            first = self._from_suggestion(whitened, scaling, given.suggestion, settings)
            outcome = self.design(whitened, settings, first, finish)
        if outcome.places is not None:
            whitened, scaling = ordering.permuted(whitened, scaling, outcome.places)
        return self._reported(problem, whitened, scaling, outcome, goal)

    def _finish(
        self, problem: Problem, whitened: Whitened, scaling: Scaling, settings: Settings, goal: Goal
    ) -> Finish:
        """Give an outcome the objective that would be reported, so that a search compares those."""
        joint, real = self.joint and not goal.local, goal.compression.quantization.quantizer.scalar

        def score(places: Int[Array, " K"] | None, design: Design) -> tuple[Design, Array]:
            ordered = whitened, scaling
            if places is not None:
                ordered = ordering.permuted(*ordered, places)
            final = self.score(problem, *ordered, design)
            rates_nats = final.rates * NATS_PER_BIT
            return final.design, goal.utility.equivalent_rate(ordered[0].weights, rates_nats)

        def ascend(places: Int[Array, " K"], design: Design) -> Outcome:
            ordered = ordering.permuted(whitened, scaling, places)[0]
            return self.design(ordered, settings._replace(effort=None), design, as_found)

        def finish(outcome: Outcome) -> Outcome:
            if real:
                outcome = outcome._replace(design=sending.as_sent(whitened, outcome.design))
            if real and joint:
                outcome = exact_ascent.refine(whitened, outcome, settings.stopping)
            if self.cooperative and goal.utility.fair and goal.receiver.cancels:
                # An optimum of the minimum rate balances the users, and so is in its best order.
                again = ascend if joint and not real and goal.utility.smooth else None
                tolerance = settings.stopping.tolerance
                return ordering.in_best_order(whitened, score, again, tolerance, outcome)
            return outcome if joint else outcome._replace(objective=score(None, outcome.design)[1])

        return jax.jit(finish, inline=True)  # traced once, for both its shapes and the search

    def of_beamformers(
        self, problem: Problem, design: Design, orders: Orders, goal: Goal
    ) -> Solution:
        """Score a design in the caller's units, for a method that quantizes nothing."""
        whitened, scaling = whiten(problem, orders, goal.receiver, goal.compression, goal.utility)
        design = Design(scaling.to_whitened(design).beamformers, None)
        outcome = Outcome(design, jnp.zeros(()), jnp.int32(0), jnp.array(True), None)
        return self._reported(problem, whitened, scaling, outcome, goal)

    def _reported(
        self, problem: Problem, whitened: Whitened, scaling: Scaling, outcome: Outcome, goal: Goal
    ) -> Solution:
        final = self.score(problem, whitened, scaling, outcome.design)
        if goal.utility.fair:
            multipliers = outcome.multipliers if self.joint and not goal.local else None
            weights = whitened.weights * scaling.weight_unit
            marginal = goal.utility.slopes(weights, final.rates, multipliers)
            priced = whitened.replace(weights=marginal / scaling.weight_unit)
            prices = self.score(problem, priced, scaling, outcome.design).prices
            final = final._replace(prices=prices, marginal_weights=marginal)
        return reporting.of_outcome(problem, whitened, scaling, outcome, final, goal.local)

    def _from_suggestion(
        self, problem: Whitened, scaling: Scaling, suggestion: Design | None, settings: Settings
    ) -> Design | None:
        """Only exchanges can wake the users whom a suggestion leaves silent."""
        if suggestion is None or settings.effort is None or not silences_users(problem):
            return None
        beamformers, quantizers = scaling.to_whitened(suggestion)
        assert quantizers is not None
        # A dead link was reported with no quantizer, but the solvers need one of full rank.
        live = jnp.where(scaling.dead[:, None, None], linalg.identity_like(quantizers), quantizers)
        if problem.compression.quantization.constrained:  # and so was each output not sent
            live = fronthaul.of_full_rank(live)
        return lax.cond(
            suggestion.beamformers.any() & (jnp.asarray(settings.effort) > 0),
            lambda: Design(beamformers, live),
            lambda: unscaled_design(problem, first_beamformers(problem, settings.greedy_start)),
        )

    def _design_each_cluster(
        self, problem: Whitened, settings: Settings, finish: Finish
    ) -> Outcome:
        isolated, whitener = _isolate_clusters(problem)

        def joined(outcome: Outcome) -> Outcome:
            beamformers, quantizers = design = outcome.design
            if quantizers is not None:
                design = Design(beamformers, linalg.matmul(quantizers, whitener))
                design = fronthaul.scale_to_capacity(
                    problem, design, problem.capacities_nats.links
                )[0]
            return finish(outcome._replace(design=design))

        return self.design(isolated, settings, None, joined)

    def _share_budget(self, problem: Whitened, settings: Settings, finish: Finish) -> Outcome:
        """Optimise under a total budget from the equal split and afresh, and keep the better."""
        capacities = problem.capacities_nats
        assert capacities.total is not None
        shares = fronthaul.equal_split(capacities.links, capacities.total)
        equal = problem.replace(capacities_nats=capacities._replace(links=shares, total=None))

        def rebalanced(found: Outcome) -> Outcome:
            outcome = self.design(problem, settings._replace(effort=None), found.design, as_found)
            outcome = outcome._replace(iterations=found.iterations + outcome.iterations)
            if not problem.compression.quantization.quantizer.scalar:
                return finish(outcome)
            # Rounding and correlated errors may lose more than sharing has gained.
            found = found._replace(iterations=outcome.iterations)
            both = lax.map(finish, jax.tree.map(lambda *each: jnp.stack(each), outcome, found))
            return jax.tree.map(lambda leaf: leaf[jnp.nanargmax(both.objective)], both)

        from_equal = self.design(equal, settings, None, rebalanced)
        fresh = self.design(problem, settings, initial_design(equal), finish)
        return select(fresh.objective > from_equal.objective, fresh, from_equal)


def _isolate_clusters(problem: Whitened) -> tuple[Whitened, Array]:
    """Cut the links between clusters. Users outside become noise, isotropic and at full power."""
    stations, antennas, user_antennas, _ = problem.channel.shape
    inside = membership(problem).T[:, None, None]
    floor, error = noise.Noise(), problem.error
    if error is not None:
        floor = noise.at_powers(jnp.where(inside, 0, error), jnp.ones_like(problem.weights))
    outside = floor.whiten(jnp.where(inside, 0, problem.channel)).reshape(stations, antennas, -1)
    whitener = linalg.invert_lower(roots.covariance_root(outside * user_antennas**-0.5))
    whitener = floor.from_white(whitener)
    if error is not None:
        error = noise.error_after(whitener, linalg.unpack(jnp.where(inside, error, 0), (1, 2)))
    channel = linalg.contract("lpn,lnmk->lpmk", whitener, jnp.where(inside, problem.channel, 0))
    if (fixed := problem.fixed_bits) is not None and fixed.antennas is not None:
        fixed = fixed._replace(
            antennas=linalg.matmul(fixed.antennas, linalg.invert_lower(whitener))
        )
    return problem.replace(channel=channel, error=error, fixed_bits=fixed), whitener


def orders_for(problem: Problem, given: Given, goal: Goal) -> Orders:
    """The usual orders, unless a start is feasible only in the order that it was made for.

    Under a fair utility, a start is also decoded in its own order, or else in the best for it.
    """
    if given.start is None or (given.start_orders.decompression is None and not goal.utility.fair):
        return given.orders
    rows = goal.receiver, goal.compression
    its_own = scoring.best_orders(problem, given.start, given.start_orders, *rows, goal.utility)
    usual, own = (
        scoring.evaluate(problem, given.start, orders, *rows) for orders in (given.orders, its_own)
    )
    needs_own = own.feasible & ~usual.feasible & (given.orders.decompression is None)
    return Orders(
        jnp.asarray(own.decoding_order) if goal.utility.fair else None,
        jnp.where(needs_own, own.decompression_order, usual.decompression_order),
    )


def _no_worse(solution: Solution, start: Solution) -> Solution:
    """Repairing a start can cost it a little, which a few iterations may not win back."""
    assert solution.objective is not None and start.objective is not None
    own_record = {name: getattr(solution, name) for name in ("iterations", "status", "history")}
    keep_start = jnp.greater(start.objective, solution.objective)
    return select(keep_start, dataclasses.replace(start, **own_record), solution)
