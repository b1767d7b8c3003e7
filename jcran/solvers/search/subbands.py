"""Choosing the users of each subband.

At the users' marginal weights mu, and the prices of their powers and of the links, the Lagrangian

    mu^T rates - power prices^T powers - link prices^T loads

is a sum over the subbands. So each subband makes its own exchanges, and of two designs it can keep
the one that is better there. A random attempt thus helps however many subbands there are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened, scaled, transmit_power, within_power
from jcran.optimisation.ascent import Outcome
from jcran.optimisation.utilities import WEIGHTED_SUM
from jcran.solvers import band_step, candidates
from jcran.solvers.search import exchanges
from jcran.solvers.search.exchanges import NO_USER
from jcran.solvers.search.moves import Move, Moves, UserExchanges, uniform
from jcran.solvers.start import strongest_directions, white_quantizers

_POWER_SPREAD_DB = 10.0


class _Memory(NamedTuple):
    """`pairs` is each subband's memory of `UserExchanges`. `rival` has yet to be compared with."""

    pairs: Any
    rival: Design
    has_rival: Bool[Array, ""]


class SubbandExchanges(Moves):
    """A fresh design first takes the best design's subbands where those are better."""

    iterations = 16

    def init(self, problem: Whitened, current: Outcome, fresh: Bool[Array, ""]) -> _Memory:
        pairs = _for_sum_rate(problem, current).each(UserExchanges().init, None, None)
        return _Memory(pairs, current.design, fresh & jnp.isfinite(current.objective))

    def propose(
        self, problem: Whitened, current: Outcome, memory: _Memory, allowed: Bool[Array, ""]
    ) -> Move:
        (failed, pairs), priced = memory.pairs, _for_sum_rate(problem, current)
        allowed &= (failed[:, -pairs.shape[1], 0] == NO_USER).all() & (current.objective > 0)
        none = jnp.full_like(pairs, NO_USER)

        def moved() -> tuple[Design, Array]:
            found = candidates.evaluate(priced, current.design, fill=True)
            prices = band_step.prices(priced, found)
            design, pairs = lax.cond(
                memory.has_rival,
                lambda: (_best_of_both(priced, found.design, memory.rival, *prices), none),
                lambda: _exchanged(priced, current, found, prices[0], failed),
            )
            return design._replace(beamformers=within_power(design.beamformers)), pairs

        design, pairs = lax.cond(allowed, moved, lambda: (current.design, none))
        made = allowed & (memory.has_rival | (pairs != NO_USER).any())
        return Move(
            design, None, made, _Memory((failed, pairs), memory.rival, memory.has_rival & ~made)
        )

    def learn(self, problem: Whitened, move: Move, current: Outcome, result: Outcome) -> _Memory:
        def of_subband(pairs: Any) -> Any:
            return UserExchanges().learn(problem, move._replace(memory=pairs), current, result)

        return move.memory._replace(pairs=jax.vmap(of_subband)(move.memory.pairs))


def _for_sum_rate(problem: Whitened, current: Outcome) -> Whitened:
    return problem.replace(weights=current.multipliers, utility=WEIGHTED_SUM)


def _best_of_both(
    problem: Whitened,
    first: Design,
    second: Design,
    power_prices: Float[Array, " K"],
    link_prices: Float[Array, " L"],
) -> Design:
    def lagrangian(flat: Whitened, own: Design) -> Float[Array, ""]:
        forwarded = flat.forward(own)
        worth = flat.objective(receive(flat, forwarded.signal).rates_nats)
        loads = flat.fronthaul.loads(flat, forwarded) * flat.fronthaul.limits_loads
        return worth - power_prices @ transmit_power(own.beamformers) - link_prices @ loads

    def better(flat: Whitened, both: Design) -> Design:
        values = lax.map(lambda own: lagrangian(flat, own), both)
        return jax.tree.map(lambda leaf: leaf[jnp.nanargmax(values)], both)

    return problem.each(better, jax.tree.map(lambda *both: jnp.stack(both, 1), first, second))


def _exchanged(
    problem: Whitened,
    current: Outcome,
    found: candidates.Evaluated,
    power_prices: Float[Array, " K"],
    refused: Int[Array, "F R 2"],
) -> tuple[Design, Int[Array, "F n 2"]]:
    """The best exchanges. A newcomer's full power is what it typically sends where it does send."""
    power = transmit_power(found.design.beamformers)
    unit = jnp.maximum((power**2).sum(0) / (power.sum(0) + jnp.finfo(power.dtype).tiny), 1)

    def of_subband(
        flat: Whitened, own: Design, rates: Float[Array, " K"], refused: Int[Array, "R 2"]
    ) -> tuple[Design, Array]:
        own = own._replace(beamformers=scaled(own.beamformers, lax.rsqrt(unit)))
        now = current._replace(design=own, rates_nats=rates, objective=found.objective)
        return exchanges.propose(flat.at_power(unit), now, refused, unit * power_prices)

    design, pairs = problem.each(of_subband, found.design, found.reception.rates_nats, refused)
    return design._replace(beamformers=scaled(design.beamformers, jnp.sqrt(unit))), pairs


def perturbed(
    problem: Whitened, best: Outcome, attempt: Int[Array, ""], restart: Bool[Array, ""]
) -> Design:
    """A fresh start, with every user in every subband at a random power."""
    back_off = uniform(attempt, len(problem.channel), len(problem.weights))
    amplitudes = 10 ** (-_POWER_SPREAD_DB / 20 * back_off.astype(problem.weights.dtype))
    return problem.each(white_quantizers, scaled(problem.each(strongest_directions), amplitudes))
