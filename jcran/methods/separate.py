"""Separate design: beamformers that ignore the fronthaul, then quantizers with Q = beta * noise."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex

from jcran.compute import linalg
from jcran.methods.built_in import BuiltIn
from jcran.methods.method import SEARCH_KEYS, Settings
from jcran.model.whitened import Design, Whitened
from jcran.solvers import mac
from jcran.solvers.search.greedy import first_beamformers
from jcran.solvers.search.levels import Finish, search
from jcran.solvers.start import isotropic, uniform_quantizers
from jcran.solvers.stopping import Outcome


def _design(problem: Whitened, settings: Settings, start: Design | None, finish: Finish) -> Outcome:
    """The history is that of the beamforming stage, which has no quantization noise."""
    full_rank = problem.receiver.concave and not problem.utility.fair

    def with_quantizers(outcome: Outcome) -> Outcome:
        beamformers = outcome.design.beamformers
        if full_rank:
            beamformers = _reduce_rank(beamformers, problem.streams)
            beamformers = jnp.where(problem.weights[:, None, None] > 0, beamformers, 0)
        return finish(outcome._replace(design=uniform_quantizers(problem, beamformers)))

    def convex() -> Outcome:
        return with_quantizers(mac.solve(problem.replace(error=None), settings.stopping))

    def searched() -> Outcome:
        if full_rank:
            beams = isotropic(problem)
        else:
            greedy = settings.greedy_start
            beams = start.beamformers if start else first_beamformers(problem, greedy)
        first = Design(beams, None)
        return search(problem, first, settings.stopping, settings.effort, with_quantizers)

    if not full_rank or problem.members is not None:
        return searched()
    if problem.error is None:
        return convex()
    # An error of zero leaves the problem convex, and must give the design that no error gives.
    return lax.cond(problem.error.any(), searched, lambda: convex()._replace(gap_nats=None))


def _reduce_rank(root: Complex[Array, "K M M"], streams: int) -> Complex[Array, "K M d"]:
    """Keep the strongest eigenmodes of each covariance, and give them all of its power."""
    values, vectors = linalg.eigh(linalg.gram(root))
    values = jnp.maximum(values, jnp.finfo(values.dtype).tiny)
    kept = values[:, :streams]
    power = jnp.minimum(values.sum(-1, keepdims=True), 1) * (kept / kept.sum(-1, keepdims=True))
    return vectors[..., :streams] * jnp.sqrt(power)[:, None]


METHOD = BuiltIn(
    name="separate",
    summary="Beamformers that ignore the fronthaul, then quantizers that fill each link.",
    design=_design,
    solver_keys=(*SEARCH_KEYS, "greedy_start"),
    takes_quantization=True,
)
