"""Separate design: beamformers that ignore the fronthaul, then quantizers with Q = beta * noise."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from jcran.base.choices import ORANGE
from jcran.compute import linalg
from jcran.methods.built_in import BuiltIn
from jcran.methods.method import Settings
from jcran.model.whitened import Design, Whitened
from jcran.solvers import mac, sca
from jcran.solvers.start import strongest_directions, uniform_quantizers
from jcran.solvers.stopping import Outcome


def _design(problem: Whitened, settings: Settings, start: Design | None) -> Outcome:
    """The history is that of the beamforming stage, which has no quantization noise."""
    if problem.receiver.concave:
        outcome = mac.solve(problem, settings.stopping)
        beamformers = _reduce_rank(outcome.design.beamformers, problem.streams)
        beamformers = jnp.where(problem.weights[:, None, None] > 0, beamformers, 0)
    else:
        outcome = sca.solve(problem, Design(strongest_directions(problem), None), settings.stopping)
        beamformers = outcome.design.beamformers
    return outcome._replace(design=uniform_quantizers(problem, beamformers))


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
    label="separate",
    look=(ORANGE, "^"),
    design=_design,
)
