"""The downlink's methods, and the exact scoring of any design."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.choices import Table
from jcran.compute import linalg
from jcran.methods.method import Given, Method, Options
from jcran.methods.own import OwnMethod
from jcran.model.scoring import MOST_OVERLOAD_BITS, within_powers
from jcran.model.whitening import NATS_PER_BIT
from jcran.optimisation.ascent import Outcome, ascend, followed_by, not_started
from jcran.optimisation.utilities import WEIGHTED_SUM
from jcran.precoding import convex_step, references
from jcran.precoding.model import Design, Model, Scaling, Whitened, block_diagonal, whiten
from jcran.precoding.records import Evaluation, Problem, Solution
from jcran.precoding.sca import PrecodingStep
from jcran.solution import status_of


def _within_limits(
    problem: Problem,
    power: Float[Array, " L"],
    loads: Float[Array, " L"],
    rates: Float[Array, " K"],
) -> Bool[Array, ""]:
    valid = (problem.weights >= 0).all() & (problem.noise > 0).all() & jnp.isfinite(rates).all()
    valid &= within_powers(power, problem.power)
    return valid & (loads <= problem.capacity + MOST_OVERLOAD_BITS[loads.dtype.name]).all()


def _in_bits(nats: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.maximum(nats, 0) / NATS_PER_BIT


@partial(jax.jit, inline=True)
def evaluate(
    problem: Problem,
    model: Model,
    precoders: Complex[Array, "L K N d"],
    noise: Complex[Array, "LN LN"],
    order: Int[Array, " L"] | None,
) -> tuple[Evaluation, Complex[Array, "LN LN"]]:
    """Score a design in the caller's units, at any power. The second result is a root of Q."""
    order = whiten(problem, WEIGHTED_SUM, order)[1].stations[::-1]
    ones = jnp.ones_like(problem.power)
    whitened, scaling = whiten(problem.with_arrays(power=ones, capacity=ones), WEIGHTED_SUM, order)
    design = scaling.to_whitened(precoders, noise)
    rates, loads = _in_bits(whitened.receive(design).rates_nats), _in_bits(design.loads_nats())
    power = linalg.squared(precoders).sum((1, 2, 3))
    power += linalg.diagonal(noise).reshape(len(power), -1).sum(1)
    feasible = _within_limits(problem, power, loads := scaling.by_station(loads), rates)
    if not model.compression.correlated:
        own = block_diagonal(jnp.ones_like(design.own_noise)).reshape(noise.shape)
        feasible &= (noise * own == noise).all()
    _, root = scaling.to_physical(design, problem.streams)
    return Evaluation(rates, loads, power, feasible, order), root


def _reported(
    problem: Problem,
    whitened: Whitened,
    scaling: Scaling,
    found: Outcome,
    loads: Float[Array, " L"],
    prices: Any = jnp.nan,
) -> Solution:
    """Restore the caller's units and order. A design that is not feasible fails."""
    utility, weights = whitened.utility, jnp.asarray(problem.weights)
    precoders, root = scaling.to_physical(found.design, problem.streams)
    power = scaling.by_station(found.design.power * scaling.amplitude**2)
    rates, loads = _in_bits(found.rates_nats), scaling.by_station(_in_bits(loads))
    feasible = _within_limits(problem, power, loads, rates)
    rates = jnp.where(feasible, rates, jnp.nan)
    objective = utility.of_rates(weights, rates)
    if (history := found.history) is not None:
        share = jnp.where(found.objective > 0, history / found.objective, 1)
        history = utility.objective(weights, share * utility.equivalent_rate(weights, rates))
    prices, order = scaling.by_station(prices + jnp.zeros_like(power)), scaling.stations[::-1]
    status = status_of(feasible, found.converged)
    return Solution(
        precoders,
        root,
        rates,
        loads,
        power,
        objective,
        prices,
        order,
        found.iterations,
        status,
        history,
    )


def _as_sent(problem: Whitened, design: Design) -> Design:
    """Take all signal off the dead links."""
    sent = design.scaled(problem.live.astype(problem.weights.dtype))
    return sent._replace(own_noise=design.own_noise)


def _finished(
    problem: Whitened, design: Design, rates_nats: Float[Array, " K"], options: Options
) -> Outcome:
    """A design that needed no ascent."""
    outcome = not_started(design, problem.weights, options.stopping)
    objective = problem.objective(rates_nats)
    history = None if outcome.history is None else jnp.full_like(outcome.history, objective)
    return outcome._replace(
        objective=objective, converged=jnp.array(True), rates_nats=rates_nats, history=history
    )


class _Joint(Method):
    def solve(self, problem: Any, given: Given, options: Options) -> Any:
        """Multivariate compression goes on from the independent design, and so never ends lower."""
        model: Any = options.model
        whitened, scaling = whiten(problem, model.utility, given.orders.decompression)

        def ascent(start: Design) -> Outcome:
            step = PrecodingStep(whitened, correlated=start.cross_noise is not None)
            return ascend(
                step, not_started(start, whitened.weights, options.stopping), options.stopping
            )

        found = ascent(references.zero_forcing(whitened, references.REGULARISERS[::2]))
        if model.compression.correlated and len(whitened.live) > 1:
            start = found.design._replace(cross_noise=0 * found.design.noise_root)
            found = followed_by(found._replace(design=start), ascent(start))
        design = _as_sent(whitened, found.design)
        reception, weights = whitened.receive(design), jnp.asarray(problem.weights)
        rates = reception.rates_nats
        marginal = whitened.utility.slopes(weights, _in_bits(rates), found.multipliers)
        prices = jnp.where(
            whitened.live, convex_step.link_prices(design, reception, marginal), jnp.nan
        )
        found = found._replace(design=design, rates_nats=rates)
        return _reported(problem, whitened, scaling, found, design.loads_nats(), prices)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Linear(Method):
    regularisers: tuple[float, ...]

    def solve(self, problem: Any, given: Given, options: Options) -> Any:
        whitened, scaling = whiten(problem, options.model.utility, given.orders.decompression)
        design = _as_sent(whitened, references.zero_forcing(whitened, self.regularisers))
        found = _finished(whitened, design, whitened.receive(design).rates_nats, options)
        return _reported(problem, whitened, scaling, found, design.loads_nats())


class _NoCooperation(Method):
    def solve(self, problem: Any, given: Given, options: Options) -> Any:
        whitened, scaling = whiten(problem, options.model.utility, given.orders.decompression)
        capacity = NATS_PER_BIT * jnp.asarray(problem.capacity)[scaling.stations]
        design, rates, loads = references.without_cooperation(
            dataclasses.replace(whitened, capacity_nats=capacity)
        )
        return _reported(
            problem, whitened, scaling, _finished(whitened, design, rates, options), loads
        )


class OwnPrecoding(OwnMethod):
    """A user's function from one drop's downlink problem to (W, Q)."""

    def scored(self, problem: Any, design: Any, given: Given, options: Options) -> Any:
        scored, root = evaluate(problem, options.model, *design, given.orders.decompression)
        rates = jnp.where(scored.feasible, scored.rates, jnp.nan)
        objective = options.model.utility.of_rates(jnp.asarray(problem.weights), rates)
        prices = jnp.full_like(scored.power, jnp.nan)
        status = status_of(scored.feasible, jnp.array(True))
        return Solution(
            design[0],
            root,
            rates,
            scored.fronthaul,
            scored.power,
            objective,
            prices,
            scored.compression_order,
            jnp.int32(0),
            status,
        )


_FIXED: dict[str, Any] = dict(
    receiver="mmse", solver_keys=(), maximises=False, has_white_noise=True
)
METHODS: Table[Method] = Table(
    "method",
    _Joint(
        name="sca",
        summary="Precoders and quantization noise, designed together.",
        receiver="mmse",
        joint=True,
    ),
    _Linear(
        name="rzf",
        summary="Regularised zero-forcing, with white quantization noise.",
        regularisers=references.REGULARISERS,
        **_FIXED,
    ),
    _Linear(
        name="mr",
        summary="Maximum ratio, with white quantization noise.",
        regularisers=(math.inf,),
        **_FIXED,
    ),
    _NoCooperation(
        name="baseline",
        summary="No cooperation: each BS gets its own users' bits.",
        cooperative=False,
        **_FIXED,
    ),
)


def method_for(value: str | Callable | Method) -> Method:
    """The downlink's method of that name, or a user's own function."""
    if isinstance(value, OwnMethod):
        return dataclasses.replace(OwnPrecoding(**vars(value)), receiver="mmse")
    if callable(value) or (isinstance(value, str) and "." in value):
        return method_for(OwnMethod.of(value, reserved=METHODS))
    return value if isinstance(value, Method) else METHODS[value]
