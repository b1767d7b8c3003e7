"""The stages of every built-in method: whiten, start, ascend, search, round and score."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jcran.compute import linalg
from jcran.compute.loops import select, when
from jcran.methods import reporting
from jcran.methods.local import isolate_clusters, joined
from jcran.methods.method import Given, Method, Options
from jcran.methods.reporting import Scored
from jcran.model import decoding_order, scoring
from jcran.model.fronthaul.vector import equal_split, of_full_rank
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import NATS_PER_BIT, Model, Orders, Scaling, whiten
from jcran.optimisation.ascent import Outcome, Stopping
from jcran.problem import Problem
from jcran.solution import Solution
from jcran.solvers import exact_ascent, working_set
from jcran.solvers.fair import ascend_fairly
from jcran.solvers.search.attempts import Search, Searched
from jcran.solvers.search.greedy import first_beamformers
from jcran.solvers.search.moves import order_matters
from jcran.solvers.start import initial_design, repaired, unscaled_design


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BuiltIn(Method):
    """A method that goes through the stages. A subclass supplies `start`, and may change others."""

    def simplified(self, problem: Whitened) -> Whitened:
        """The problem that is ascended in place of the true one."""
        return problem

    def start(self, problem: Whitened, given: Design | None, options: Options) -> Any:
        """What `ascend` begins with. A feasible design to go on from may be `given`."""
        raise NotImplementedError

    def ascend(self, problem: Whitened, start: Any, options: Options) -> Outcome:
        """One local ascent, by accelerated SCA."""
        run = ascend_fairly if problem.utility.fair else working_set.ascend_sum_rate
        return run(problem, start, options.stopping)

    def searches(self, problem: Whitened, options: Options) -> bool:
        return options.effort is not None

    def completed(self, problem: Whitened, found: Outcome, options: Options) -> Outcome:
        """From an outcome of the simplified problem to a design of this one."""
        return found

    def score(self, problem: Whitened, design: Design) -> Scored:
        return reporting.scored(problem, design)

    def solve(self, problem: Problem, given: Given, options: Options) -> Solution:
        if problem.wideband and problem.subbands == 1:
            flat = given._replace(start=jax.tree.map(lambda part: part[0], given.start))
            return _as_one_subband(self.solve(problem.by_subband()[0], flat, options))
        orders = orders_for(problem, given, options.model)
        whitened, scaling = whiten(problem, options.model, orders)
        if given.start is not None:
            start = repaired(whitened, scaling.to_whitened(given.start))
            outcome = self._optimise(whitened, start, options)
        elif whitened.fronthaul.capacities.total is not None:
            outcome = self._share_budget(whitened, options)
        else:
            suggested = _suggested_start(whitened, scaling, given.suggestion, options)
            outcome = self._optimise(whitened, suggested, options)
        solution = self.reported(problem, whitened, scaling, outcome, options)
        if given.start is None:
            return solution
        return _no_worse(solution, reporting.of_design(problem, options.model, given.start, orders))

    def reported(
        self,
        problem: Problem,
        whitened: Whitened,
        scaling: Scaling,
        found: Outcome,
        options: Options,
    ) -> Solution:
        """Score the final design, and restore the caller's units and orders."""
        whitened, scaling = whitened.of_users(found.order), scaling.of_users(found.order)
        scored = self.score(whitened, found.design)
        if whitened.utility.fair:  # The prices are then those at the marginal weights.
            multipliers = found.multipliers if options.joint else None
            weights = whitened.weights * scaling.weight_unit
            marginal = whitened.utility.slopes(weights, whitened.mean(scored.rates), multipliers)
            priced = whitened.replace(weights=marginal / scaling.weight_unit)
            prices = self.score(priced, found.design).prices
            scored = scored._replace(prices=prices, marginal_weights=marginal)
        return reporting.of_outcome(problem, whitened, scaling, found, scored, options)

    def _optimise(
        self,
        problem: Whitened,
        given: Design | None,
        options: Options,
        order: Int[Array, " K"] | None = None,
        go_on: Callable[[Outcome], Outcome] | None = None,
    ) -> Outcome:
        """Start, ascend, search and round. A `given` design has its users in `order`.

        The search compares the objective that it ascends, but what counts is the reported one. So
        each promising attempt is rounded, any further stage may `go_on` from it, and the best of
        those is kept. More effort therefore never ends lower.
        """
        if order is None and order_matters(problem):
            order = jnp.arange(len(problem.weights), dtype=jnp.int32)
        simpler = self.simplified(isolate_clusters(problem)[0] if options.local else problem)
        start = self.start(simpler.of_users(order), given, options)
        if not self.searches(simpler, options):
            found = self.ascend(simpler.of_users(order), start, options)
            found = self._round(problem, found._replace(order=order), options)
            return found if go_on is None else go_on(found)

        def ascend_from(problem: Whitened, start: Design, stopping: Stopping) -> Outcome:
            return self.ascend(problem, start, options.replace(stopping=stopping))

        search = Search(simpler, ascend_from, options.stopping, jnp.asarray(options.effort))
        # An optimum of the minimum rate balances the users, and so is already in its best order.
        resumes = order is not None and options.joint and problem.utility.smooth

        def attempt(carry: tuple[Searched, Outcome]) -> tuple[Searched, Outcome]:
            (state, best), first = carry, carry[0].attempt == 0
            state, found, promising = search.attempt(state)
            counted = found._replace(iterations=best.iterations)  # those of rounding alone
            rounded = when(promising, lambda _: self._round(problem, counted, options), best)
            if resumes and not problem.fronthaul.is_scalar:
                reordered = (
                    promising
                    & jnp.not_equal(jnp.asarray(rounded.order), jnp.asarray(found.order)).any()
                )
                state = search.resume(state, rounded, reordered)
            if go_on is not None:
                rounded = when(promising, go_on, rounded)
            best = select(first | (rounded.objective > best.objective), rounded, best)
            return state, best._replace(iterations=rounded.iterations)

        beamformers = jnp.zeros(
            (*start.beamformers.shape[:-1], problem.streams), start.beamformers.dtype
        )
        nothing = search.init(start._replace(beamformers=beamformers), order).best
        state, best = lax.while_loop(
            lambda carry: search.goes_on(carry[0]), attempt, (search.init(start, order), nothing)
        )
        return best._replace(iterations=best.iterations + state.best.iterations)

    def _round(self, problem: Whitened, found: Outcome, options: Options) -> Outcome:
        """Make of an outcome the design that is sent, with the objective that will be reported."""
        problem = problem.of_users(found.order)
        if options.local:
            isolated, whitener = isolate_clusters(problem)
            found = self.completed(isolated, found, options)
            found = found._replace(design=joined(problem, found.design, whitener))
        else:
            found = self.completed(problem, found, options)
        if problem.fronthaul.is_scalar:
            found = found._replace(design=problem.fronthaul.as_sent(problem, found.design))
            if options.joint:
                found = exact_ascent.refine(problem, found, options.stopping)
        if self.cooperative and order_matters(problem):
            return self._in_best_order(problem, found, options)
        if options.joint:
            return found
        return found._replace(objective=self._reported_objective(problem, found.design))

    def _reported_objective(self, problem: Whitened, design: Design) -> Float[Array, ""]:
        return problem.objective(problem.mean(self.score(problem, design).rates) * NATS_PER_BIT)

    def _in_best_order(self, problem: Whitened, found: Outcome, options: Options) -> Outcome:
        """Decode the design in the order that is best for it, if that gains beyond rounding."""

        def reordered(places: Int[Array, " K"]) -> Outcome:
            design = found.design.of_users(places)
            return found._replace(
                design=design,
                objective=self._reported_objective(problem.of_users(places), design),
                rates_nats=found.rates_nats[places],
                multipliers=found.multipliers[places],
                order=jnp.asarray(found.order)[places],
            )

        best = decoding_order.best(problem, found.design)
        both = lax.map(reordered, jnp.stack([jnp.arange(len(best), dtype=best.dtype), best]))
        least_gain = jnp.maximum(
            options.stopping.tolerance, linalg.by_precision(both.objective, 1e-9, 1e-5)
        )
        gained = both.objective[1] > (1 + least_gain) * both.objective[0]
        return jax.tree.map(lambda leaf: leaf[gained.astype(jnp.int32)], both)

    def _share_budget(self, problem: Whitened, options: Options) -> Outcome:
        """Optimise under a total budget, from the equal split and from a fresh start.

        The best is kept, and that may be the equal split, where rounding loses what sharing gains.
        """
        links, _, total, *_ = problem.fronthaul.capacities
        equal = problem.with_capacities(links=equal_split(links, jnp.asarray(total)), total=None)

        def shared(split: Outcome) -> Outcome:
            start = repaired(problem.of_users(split.order), split.design)
            found = self._optimise(problem, start, options.replace(effort=None), split.order)
            iterations = split.iterations + found.iterations
            if problem.fronthaul.is_scalar:
                found = select(split.objective > found.objective, split, found)
            return found._replace(iterations=iterations)

        from_equal = self._optimise(equal, None, options, go_on=shared)
        fresh = self._optimise(problem, initial_design(equal), options)
        better = (fresh.objective > from_equal.objective) | jnp.isnan(from_equal.objective)
        return select(better, fresh, from_equal)


def _suggested_start(
    problem: Whitened, scaling: Scaling, suggestion: Design | None, options: Options
) -> Design | None:
    """The suggestion as a start, but only where exchanges can wake the users it leaves silent."""
    exchanges = options.effort is not None and working_set.silences_users(problem)
    if suggestion is None or options.local or not exchanges:
        return None
    beamformers, quantizers = scaling.to_whitened(suggestion)
    # A dead link was reported with no quantizer, but the solvers need one of full rank.
    dead = problem.fronthaul.capacities.dead[:, None, None]
    live = jnp.where(dead, problem.identity_quantizers, quantizers)
    some_unsent = problem.fronthaul.unsent(live.shape[-1]) is not None
    if problem.fronthaul.quantization.constrained or some_unsent:  # and so was each such output
        live = of_full_rank(live)
    return lax.cond(
        suggestion.beamformers.any() & (jnp.asarray(options.effort) > 0),
        lambda: Design(beamformers, live),
        lambda: unscaled_design(problem, first_beamformers(problem, options.greedy_start)),
    )


def orders_for(problem: Problem, given: Given, model: Model) -> Orders:
    """The usual orders, unless a start is feasible only in the order that it was made for.

    Under a fair utility, a start is also decoded in its own order, or else in the best for it.
    """
    if given.start is None or (given.start_orders.decompression is None and not model.utility.fair):
        return given.orders
    its_own = scoring.best_orders(problem, model, given.start, given.start_orders)
    usual, own = (
        scoring.evaluate(problem, model, given.start, orders) for orders in (given.orders, its_own)
    )
    needs_own = own.feasible & ~usual.feasible & (given.orders.decompression is None)
    return Orders(
        jnp.asarray(own.decoding_order) if model.utility.fair else None,
        jnp.where(needs_own, own.decompression_order, usual.decompression_order),
    )


def _as_one_subband(flat: Solution) -> Solution:
    fields = {name: getattr(flat, name) for name in ("beamformers", "quantizers", "bits")}
    fields |= {"subband_rates": flat.rates, "subband_fronthaul": flat.fronthaul}
    return dataclasses.replace(flat, **jax.tree.map(lambda leaf: leaf[None], fields))


def _no_worse(solution: Solution, start: Solution) -> Solution:
    """The better of the two. Repairing a start can cost more than a few iterations win back."""
    own_record = {name: getattr(solution, name) for name in ("iterations", "status", "history")}
    keep_start = jnp.asarray(start.objective) > jnp.asarray(solution.objective)
    return select(keep_start, dataclasses.replace(start, **own_record), solution)
