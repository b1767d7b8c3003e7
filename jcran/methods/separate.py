"""Separate design: beamformers that ignore the fronthaul, then quantizers with Q = beta * noise.

This is the paper's Algorithm 3. Its history is that of the first part, without quantization noise.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex

from jcran.compute import linalg
from jcran.compute.loops import branch
from jcran.methods.method import SEARCH_KEYS, Options
from jcran.methods.stages import BuiltIn
from jcran.model.whitened import Design, Whitened
from jcran.optimisation.ascent import Outcome
from jcran.solvers.multiple_access import best_covariances
from jcran.solvers.search.greedy import first_beamformers
from jcran.solvers.start import isotropic, uniform_quantizers


class _Separate(BuiltIn):
    def simplified(self, problem: Whitened) -> Whitened:
        return problem.unquantized()

    def start(self, problem: Whitened, given: Design | None, options: Options) -> Design:
        if _at_full_rank(problem):
            return Design(isotropic(problem), problem.identity_quantizers)
        beams = given.beamformers if given else first_beamformers(problem, options.greedy_start)
        return Design(beams, problem.identity_quantizers)

    def ascend(self, problem: Whitened, start: Design, options: Options) -> Outcome:
        convex = partial(best_covariances, problem, options.stopping)
        if (is_convex := _is_convex(problem)) is True:
            return convex()
        # An error of zero leaves the problem convex, and must give the design that no error gives.
        wmmse = partial(super().ascend, problem, start, options)
        return branch(is_convex, lambda: convex()._replace(gap_nats=None), wmmse)

    def searches(self, problem: Whitened, options: Options) -> bool:
        return super().searches(problem, options) and _is_convex(problem) is not True

    def completed(self, problem: Whitened, found: Outcome, options: Options) -> Outcome:
        beamformers = found.design.beamformers
        if _at_full_rank(problem):
            beamformers = _reduce_rank(beamformers, problem.streams)
            beamformers = jnp.where(problem.weights[:, None, None] > 0, beamformers, 0)
        return found._replace(design=uniform_quantizers(problem, beamformers))


def _at_full_rank(problem: Whitened) -> bool:
    """Whether the users' whole covariances are optimised, and only then cut to d streams."""
    return problem.receiver.concave and not problem.utility.fair


def _is_convex(problem: Whitened) -> Bool[Array, ""] | bool:
    if not _at_full_rank(problem) or problem.members is not None:
        return False
    return problem.noise.follows_power ^ True


def _reduce_rank(root: Complex[Array, "K M M"], streams: int) -> Complex[Array, "K M d"]:
    """Keep the strongest eigenmodes of each covariance, and give them all of its power."""
    values, vectors = linalg.eigh(linalg.gram(root))
    values = jnp.maximum(values, jnp.finfo(values.dtype).tiny)
    kept = values[:, :streams]
    power = jnp.minimum(values.sum(-1, keepdims=True), 1) * (kept / kept.sum(-1, keepdims=True))
    return vectors[..., :streams] * jnp.sqrt(power)[:, None]


METHOD = _Separate(
    name="separate",
    summary="Beamformers that ignore the fronthaul, then quantizers that fill each link.",
    solver_keys=(*SEARCH_KEYS, "greedy_start"),
    takes_quantization=True,
)
