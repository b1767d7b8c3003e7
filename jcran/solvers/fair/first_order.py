"""A step for a fair utility with the arithmetic of one for the sum rate, linear in K.

It models the weighted sum rate at the users' marginal weights mu. With F_k the curvature
of all that user k's beam costs the others and the links, and B_k = mu_k H_k^H U_k,

    benefit_k = Re Tr(B_k^H V_k)        cost_k = Tr(V_k^H F_k V_k)

are equal at an optimum, unless the user is at full power. So a step turns each beam towards
F_k^-1 B_k while holding its benefit, and multiplies its power by a root of benefit over cost.

For `log`, mu_k = w_k / R_k. For `min`, with r_k = R_k / w_k, it is the method of multipliers on

    (sum_k nu_k r_k^-a)^(-1/a)          nu_k <- nu_k (mean r / r_k)^b

The minimum rate does not rise in every such step, so none is rejected for lowering it.

On a band, benefit and cost are means over the subbands. A user also moves power among these, by a
root of each one's benefit over its cost, with the power at its price counted in that cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.schema import pytree
from jcran.compute import linalg
from jcran.compute.linalg import matmul
from jcran.model.fronthaul.vector import limits
from jcran.model.receivers.receiver import Reception
from jcran.model.whitened import Design, Forwarded, Whitened, scaled, transmit_power, within_power
from jcran.optimisation.ascent import Ascent, Step, Trial
from jcran.optimisation.barrier import Accuracy, PathPoint
from jcran.solvers import candidates, convex_step, surrogate
from jcran.solvers.candidates import Evaluated, shared_links, turned_quantizers
from jcran.solvers.convex_step import ConvexStep, priced_load
from jcran.solvers.surrogate import Links, Surrogate

_SHARPNESS, _MULTIPLIER_STEP = 2.0, 0.5  # a and b
# Of the steps that would be exact if no other user moved. All do, so each keeps a margin.
_POWER_STEP, _TURN, _PROXIMAL = 0.7, 0.5, 0.1
_MOST_NEPERS = 2.0  # by which a power changes in one step
_MOST_MOMENTUM = 0.9
_SHORTER, _LONGER = 0.7, 1.1
_FAINTEST = 1e-7  # of a user's mean benefit, which it keeps in a subband so that it can return
_GAIN_A_GAP = 0.1  # about the share of the users' imbalance that an iteration removes


class _Polar(NamedTuple):
    """A design with each beam as a direction of unit power, and the logarithm of its power."""

    directions: Complex[Array, "*F K M d"]
    log_power: Float[Array, "*F K"]
    quantizers: Complex[Array, "*F L N N"]

    @classmethod
    def of(cls, design: Design) -> "_Polar":
        power = transmit_power(design.beamformers) + jnp.finfo(design.beamformers.dtype).tiny
        return cls(scaled(design.beamformers, lax.rsqrt(power)), jnp.log(power), design.quantizers)

    def design(self) -> Design:
        directions = _Polar.of(Design(self.directions, self.quantizers)).directions
        beamformers = scaled(directions, jnp.exp(self.log_power / 2))
        return Design(within_power(beamformers), self.quantizers)


class Memory(NamedTuple):
    """The candidate lies beyond `stepped` by the momentum.

    Attributes:
        log_shares: ln nu, or for `log` the logarithms of the weights. The shares add up to 1.
        log_ratios: ln r at the last design.
        rises: The steps in a row that raised the smooth objective.
        length: A factor on the whole step.
    """

    candidate: Design
    stepped: _Polar
    log_shares: Float[Array, " K"]
    log_ratios: Float[Array, " K"]
    rises: Int[Array, ""]
    length: Float[Array, ""]


@pytree
class FirstOrderStep(Step):
    """Every user with a weight must have a rate at the start."""

    problem: Whitened

    accelerated = True

    @property
    def _sharpness(self) -> float:
        return 0.0 if self.problem.utility.smooth else _SHARPNESS

    def init(self, start: Design) -> Memory:
        weights = self.problem.weights
        start = start._replace(beamformers=scaled(start.beamformers, weights > 0))
        unknown, one = jnp.full_like(weights, -jnp.inf), jnp.ones((), weights.dtype)
        shares = weights if self.problem.utility.smooth else jnp.sign(weights)
        return Memory(
            start, _Polar.of(start), jnp.log(shares / shares.sum()), unknown, jnp.int32(0), one
        )

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        memory, weights = state.memory, self.problem.weights
        found = candidates.evaluate(self.problem, memory.candidate, fill=True)
        rates, served = self.problem.mean(found.reception.rates_nats), weights > 0
        log_ratios = jnp.where(served, jnp.log(rates / weights), 0)
        shares = jax.nn.softmax(memory.log_shares - self._sharpness * log_ratios)
        multipliers = jnp.where(served, found.objective * shares / rates, 0)
        rise = self.smooth(memory, log_ratios) - self.smooth(memory, memory.log_ratios)
        # The mean of ln r at these shares estimates the optimum, which the best minimum nears.
        best = jnp.maximum(found.objective, state.best.objective)
        gap = (shares @ log_ratios - jnp.log(best)) * bool(self._sharpness)
        gain = jnp.maximum(jnp.abs(rise), _GAIN_A_GAP * gap)
        # A user left without a rate ends an ascent at its start, and is rejected later.
        usable = (found.objective > 0) | (state.best.iterations < 0)
        objective, details = (
            jnp.where(usable, found.objective, jnp.nan),
            (found, log_ratios, shares, rise),
        )
        return Trial(found.design, objective, rates, multipliers, details, gain=gain)

    def without(self, memory: Memory, users: Bool[Array, " K"]) -> Memory:
        """The memory with these users silent. They must have no weight from then on."""
        kept = _Polar.of(
            Design(scaled(memory.stepped.design().beamformers, ~users), memory.stepped.quantizers)
        )
        beamformers = scaled(memory.candidate.beamformers, ~users)
        return memory._replace(
            candidate=memory.candidate._replace(beamformers=beamformers),
            stepped=kept,
            log_shares=jax.nn.log_softmax(jnp.where(users, -jnp.inf, memory.log_shares)),
        )

    def back(self, state: Ascent, trial: Trial) -> Memory:
        best = state.best.design
        return self.init(best)._replace(length=state.memory.length / 2)

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> Memory:
        (found, log_ratios, shares, rise), memory = trial.details, state.memory
        rose = ~(rise < 0)
        factor = jnp.where(rose, _LONGER, jnp.where(memory.rises == 0, _SHORTER, 1))
        length, rises = jnp.minimum(memory.length * factor, 1), jnp.where(rose, memory.rises + 1, 0)
        log_shares = memory.log_shares
        if self._sharpness:
            fall = jnp.clip(length * _MULTIPLIER_STEP * (log_ratios - shares @ log_ratios), -1, 1)
            floor = jnp.where(
                self.problem.weights > 0, linalg.by_precision(fall, -30, -16), -jnp.inf
            )
            log_shares = jax.nn.log_softmax(jnp.maximum(log_shares - fall, floor))

        stepped = self._step(self.problem.replace(weights=trial.multipliers), found, length, rose)
        before = memory.stepped._replace(
            quantizers=matmul(found.rotation, memory.stepped.quantizers)
        )
        kept = jnp.maximum(rises - 1, 0).astype(length.dtype)
        momentum = jnp.minimum(kept / (kept + 1.5), _MOST_MOMENTUM)
        ahead = jax.tree.map(lambda new, old: new + momentum * (new - old), stepped, before)
        return Memory(ahead.design(), stepped, log_shares, log_ratios, rises, length)

    def has_converged(self, state: Ascent, tolerance: Float[Array, ""] | float) -> Bool[Array, ""]:
        return super().has_converged(state, tolerance) | ~self.problem.weights.any()

    def must_stop(self, state: Ascent) -> Bool[Array, ""]:
        return ~(state.best.objective > 0)

    def smooth(self, memory: Memory, log_ratios: Float[Array, " K"]) -> Float[Array, ""]:
        """The logarithm of the objective that a step ascends."""
        if not self._sharpness:
            return jnp.exp(memory.log_shares) @ log_ratios
        return -jax.nn.logsumexp(memory.log_shares - _SHARPNESS * log_ratios) / _SHARPNESS

    def _step(
        self, priced: Whitened, found: Evaluated, length: Float[Array, ""], rose: Bool[Array, ""]
    ) -> _Polar:
        """Step V and A, for a problem whose weights are the marginal weights."""
        received = found.forwarded, found.reception
        links = shared_links(priced, found) if priced.fronthaul.quantizes else None

        def of_subband(
            flat: Whitened, own: Design, forwarded: Forwarded, heard: Reception, links: Links | None
        ) -> tuple[Design, Array, Array]:
            model = surrogate.build(flat, forwarded, heard, settled=True)
            load, quantizers = jnp.zeros_like(model.leakage), own.quantizers
            if links is not None:
                if not flat.fronthaul.has_separate_limits:
                    links = links._replace(prices=_even_prices(flat, found, model, links))
                load = priced_load(links)
                quantizers = turned_quantizers(flat, quantizers, links, rose)
                if self._sharpness:  # The multipliers push back, as they do against the powers.
                    part = length / (1 + self._sharpness)
                    quantizers = own.quantizers + part * (quantizers - own.quantizers)
            beamformers, benefit, cost = _turned(flat.weights, own.beamformers, model, load, length)
            return Design(beamformers, quantizers), benefit, cost

        turned, benefit, cost = priced.each(of_subband, found.design, *received, links)
        polar = _Polar.of(turned)
        return polar._replace(log_power=self._log_power(polar.log_power, benefit, cost, length))

    def _log_power(
        self,
        log_power: Float[Array, "*F K"],
        benefit: Float[Array, "*F K"],
        cost: Float[Array, "*F K"],
        length: Float[Array, ""],
    ) -> Float[Array, "*F K"]:
        rise = length * _POWER_STEP / (1 + self._sharpness) * jnp.log(benefit / cost)
        return jnp.minimum(log_power + jnp.clip(rise, -_MOST_NEPERS, _MOST_NEPERS), 0)


@pytree
class FirstOrderBandStep(FirstOrderStep):
    def _log_power(
        self,
        log_power: Float[Array, "F K"],
        benefit: Float[Array, "F K"],
        cost: Float[Array, "F K"],
        length: Float[Array, ""],
    ) -> Float[Array, "F K"]:
        def log_mean(logs: Float[Array, "F K"]) -> Float[Array, "1 K"]:
            return jax.nn.logsumexp(logs, 0, b=1 / len(logs), keepdims=True)

        mean_benefit, mean_cost = (each.mean(0, keepdims=True) for each in (benefit, cost))
        priced = jnp.maximum(mean_benefit - mean_cost, 0) * jnp.exp(log_power - log_mean(log_power))
        even = jnp.maximum(mean_cost / mean_benefit, 1)
        shift = (
            length * _POWER_STEP / (1 + self._sharpness) * jnp.log(even * benefit / (cost + priced))
        )
        shift = jnp.maximum(shift, jnp.log(_FAINTEST * mean_benefit / benefit))
        shifted = log_power + jnp.clip(shift, -_MOST_NEPERS, _MOST_NEPERS)
        mean = super()._log_power(log_mean(log_power), mean_benefit, mean_cost, length)
        return shifted - log_mean(shifted) + mean


def _turned(
    marginal_weights: Float[Array, " K"],
    beamformers: Complex[Array, "K M d"],
    model: Surrogate,
    load: Complex[Array, "K M M"],
    length: Float[Array, ""],
) -> tuple[Complex[Array, "K M d"], Float[Array, " K"], Float[Array, " K"]]:
    """Each beam after its turn, and its benefit and its cost before. `load` is at the prices."""

    def inner(left: Array, right: Array) -> Float[Array, "K 1 1"]:
        product = (left.conj() * right).real.sum((1, 2), keepdims=True)
        return jnp.maximum(product, jnp.finfo(product.dtype).tiny ** 0.5)

    target = marginal_weights[:, None, None] * matmul(model.own, model.inverse_root)
    push, power = matmul(model.leakage + load, beamformers), inner(beamformers, beamformers)
    benefit, cost = inner(beamformers, target), inner(beamformers, push)
    price = jnp.maximum(benefit - cost, 0) / power  # of power, as if it were at its limit
    slope = target * jnp.maximum(cost / benefit, 1) - push - price * beamformers
    softness = price + _PROXIMAL * jnp.maximum(benefit, cost) / power
    curvature = model.true_leakage + load
    rounding = 64 * jnp.finfo(price.dtype).eps * jnp.abs(linalg.trace(model.leakage + load))
    root = linalg.cholesky(linalg.plus_identity(curvature, softness[:, 0, 0] + rounding))
    best = beamformers + linalg.solve_cholesky(root, slope)
    turned = beamformers + length * _TURN * (best * (benefit / inner(best, target)) - beamformers)
    turned = jnp.where(jnp.isfinite(turned).all((1, 2), keepdims=True), turned, beamformers)
    return turned, benefit[:, 0, 0], cost[:, 0, 0]


def _even_prices(
    priced: Whitened, found: Evaluated, model: Surrogate, links: Links
) -> Float[Array, " L"]:
    """The links' multipliers where they can pass capacity on, by the barrier solver."""
    rows, bounds = limits(priced.fronthaul)
    quadratic = surrogate.quadratic(model, priced.weights, found.design.beamformers)
    weight = 1e-6 * found.objective / (len(bounds) + len(priced.weights))
    start = PathPoint(jnp.full_like(bounds, jnp.nan), 1e3 * weight)
    step, wanted = ConvexStep(*quadratic, links, rows, bounds), Accuracy(weight, weight, 20)
    return convex_step.solve(step, start, wanted)[1].multipliers @ rows
