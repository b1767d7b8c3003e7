"""Separate design: beamformers that ignore the fronthaul, then quantizers with Q = beta * noise."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from jcran.compute import linalg
from jcran.model.whitened import Mode, Whitened
from jcran.solvers import mac, sca, start
from jcran.solvers.stopping import Outcome, Stopping


def solve(problem: Whitened, mode: Mode, stopping: Stopping) -> Outcome:
    """The history is that of the beamforming stage, which has no quantization noise."""
    if mode.receiver == "sic":
        outcome = mac.solve(problem, stopping)
        beamformers = _reduce_rank(outcome.design.beamformers, mode.streams)
        beamformers = jnp.where(problem.weights[:, None, None] > 0, beamformers, 0)
    else:
        unlimited = dataclasses.replace(mode, compression=None)
        outcome = sca.solve(problem, unlimited, start.initial_design(problem, unlimited), stopping)
        beamformers = outcome.design.beamformers
    return outcome._replace(design=start.uniform_quantizers(problem, mode, beamformers))


def _reduce_rank(root: Complex[Array, "K M M"], streams: int) -> Complex[Array, "K M d"]:
    """Keep the strongest eigenmodes of each covariance, and give them all of its power."""
    values, vectors = linalg.eigh(linalg.gram(root))
    values = jnp.maximum(values, jnp.finfo(values.dtype).tiny)
    kept = values[:, :streams]
    power = jnp.minimum(values.sum(-1, keepdims=True), 1) * (kept / kept.sum(-1, keepdims=True))
    return vectors[..., :streams] * jnp.sqrt(power)[:, None]
