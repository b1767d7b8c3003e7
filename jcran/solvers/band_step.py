"""The accelerated step of SCA for the weighted sum rate of a band.

Each subband has the flat model of `surrogate`. They meet in one price for each link, and in one
multiplier mu_k for each user's mean power:

    V_fk = (F_fk + sum_l price_l G_flk + mu_k I)^-1 B_fk

That is water-filling over the subbands. A step that loses is tried again at half of its length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.base.schema import pytree
from jcran.compute import linalg
from jcran.compute.linalg import adjoint, matmul
from jcran.model.receivers.receiver import Reception
from jcran.model.whitened import Design, Forwarded, Whitened, mean_power, within_power
from jcran.optimisation.ascent import FIRST_GAIN, Ascent, Step, Trial
from jcran.solvers import candidates, surrogate
from jcran.solvers.candidates import Evaluated, extrapolate, shared_links, turned_quantizers
from jcran.solvers.convex_step import priced_load
from jcran.solvers.surrogate import Links

_NEWTON_STEPS = 10


class _Memory(NamedTuple):
    """`candidate` lies beyond `stepped` by the momentum. `length` is a factor on the step."""

    candidate: Design
    stepped: Design
    length: Float[Array, ""]


@pytree
class BandStep(Step):
    problem: Whitened

    accelerated = True

    @property
    def estimates(self) -> bool:
        return not self.problem.square_root and candidates.can_estimate(self.problem)

    def init(self, start: Design) -> _Memory:
        return _Memory(start, start, jnp.ones((), self.problem.weights.dtype))

    def evaluate(self, state: Ascent, usual: bool) -> Trial:
        if not self.estimates:
            return self.exactly(state.memory.candidate)
        near_limits = ~state.exact & (state.best.iterations >= 0)
        return self._as_trial(
            candidates.estimate(self.problem, state.memory.candidate, near_limits)
        )

    def exactly(self, design: Design) -> Trial:
        return self._as_trial(candidates.evaluate(self.problem, design, fill=True))

    def _as_trial(self, found: Evaluated) -> Trial:
        rates, weights = self.problem.mean(found.reception.rates_nats), self.problem.weights
        return Trial(found.design, found.objective, rates, weights, found, found.trusted)

    def back(self, state: Ascent, trial: Trial) -> _Memory:
        length = state.memory.length * jnp.where(state.stalled, 0.5, 1)
        return _Memory(state.best.design, state.best.design, length)

    def propose(self, state: Ascent, trial: Trial, usual: bool) -> _Memory:
        problem, found, links = self.problem, trial.details, None
        if problem.fronthaul.quantizes:
            links = shared_links(problem, found)
        on_streak, settled = state.streak > 0, state.gain < FIRST_GAIN
        curvature, target, quantizers = _model(problem, found, links, on_streak, settled)
        size = jnp.abs(found.objective) + jnp.finfo(state.gain.dtype).eps
        least = linalg.by_precision(size, 1e-12, 1e-8) * size
        length = jnp.minimum(state.memory.length * jnp.where(state.streak > 1, 2, 1), 1)
        stepped = jax.tree.map(
            lambda old, new: old + length * (new - old),
            found.design,
            Design(_water_filled(curvature, target, least), quantizers),
        )
        ahead = extrapolate(found.follow(state.memory.stepped), stepped, state.streak - 1)
        return _Memory(ahead, stepped, length)


def prices(problem: Whitened, found: Evaluated) -> tuple[Float[Array, " K"], Float[Array, " L"]]:
    """The worth of a further unit of each user's mean power, and of a further nat on each link."""
    links = shared_links(problem, found)
    curvature, target, _ = _model(problem, found, links, False, False)
    beamformers = found.design.beamformers
    slopes = (beamformers.conj() * (target - matmul(curvature, beamformers))).real.sum((-2, -1))
    power = mean_power(beamformers) + jnp.finfo(slopes.dtype).tiny
    return jnp.maximum(problem.mean(slopes), 0) / power, problem.mean(links.prices)


def _model(
    problem: Whitened,
    found: Evaluated,
    links: Links | None,
    on_streak: Bool[Array, ""] | bool,
    settled: Bool[Array, ""] | bool,
) -> tuple[Complex[Array, "F K M M"], Complex[Array, "F K M d"], Complex[Array, "F L N N"]]:
    """Each beam's curvature with its priced loads, its target, and the quantizers after a step."""

    def of_subband(
        flat: Whitened, own: Design, forwarded: Forwarded, reception: Reception, links: Links | None
    ) -> tuple[Array, Array, Array]:
        model = surrogate.build(flat, forwarded, reception, settled)
        curvature, target = surrogate.quadratic(model, flat.weights, own.beamformers, on_streak)
        if links is None:
            return curvature, target, own.quantizers
        quantizers = turned_quantizers(flat, own.quantizers, links, on_streak)
        return curvature + priced_load(links), target, quantizers

    return problem.each(of_subband, found.design, found.forwarded, found.reception, links)


def _water_filled(
    curvature: Complex[Array, "F K M M"], target: Complex[Array, "F K M d"], least: Float[Array, ""]
) -> Complex[Array, "F K M d"]:
    """The V_fk, at the smallest mu_k above `least` that keeps each user's mean power within 1.

    The inverse root of that power is concave in mu, so Newton's method nears it from below.
    """
    values, basis = linalg.eigh(curvature)
    values, target = jnp.maximum(values, 0), matmul(adjoint(basis), target)
    by_user, energy = (
        linalg.materialize(each.swapaxes(1, 2).reshape(-1, each.shape[1]))
        for each in (values, linalg.squared(target).sum(-1) / len(target))
    )

    def newton(_: Array, mu: Float[Array, " K"]) -> Float[Array, " K"]:
        inverse = 1 / (by_user + mu[None])
        powers = energy * inverse * inverse
        power, slope = powers.sum(0), (powers * inverse).sum(0)
        return mu + jnp.where(power > 1, (jnp.sqrt(power) - 1) * power / slope, 0)

    start = jnp.maximum((jnp.sqrt(energy) - by_user).max(0), least)
    mu = lax.fori_loop(0, _NEWTON_STEPS, newton, start)
    return within_power(matmul(basis, target * (1 / (values + mu[None, :, None]))[..., None]))
