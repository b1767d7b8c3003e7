"""The multiple-access channel without fronthaul limits, and the cut-set bound that rests on it.

With SIC, the weighted sum rate of that channel is concave in the users' covariances.

A cut takes a set S of links. No scheme carries more than their capacity plus the sum capacity of
the multiple-access channel to the other BSs. Any S gives a valid bound, so a search can only be
loose, never wrong.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float

from jcran.base.schema import pytree
from jcran.compute import linalg, roots
from jcran.model.band import Band
from jcran.model.noise import Noise
from jcran.model.receivers import sic
from jcran.model.reception import receive, resolvable
from jcran.model.whitened import Design, Whitened
from jcran.model.whitening import NATS_PER_BIT, Model, Orders, whiten
from jcran.optimisation.ascent import Ascent, Outcome, Step, Stopping, ascend, not_started
from jcran.problem import Problem
from jcran.solvers.band_step import BandStep
from jcran.solvers.leakage import leakage
from jcran.solvers.sca import SumRateStep
from jcran.solvers.start import isotropic

BOUND_ITERATIONS = 200
BOUND_TOLERANCE = 1e-3
EXHAUSTIVE_STATIONS = 6


def duality_gap(problem: Whitened, design: Design) -> Float[Array, ""]:
    """How far the weighted sum rate with SIC can be from its maximum, in nats.

    The rate is concave in the covariances K_k, so its tangent bounds it. With gradient G_k, the
    tangent can rise by at most the sum of (largest eigenvalue of G_k) - Tr(G_k K_k). On a band, the
    eigenvalue is the largest in any subband, and the trace is a mean over them.
    """
    steepest, used = problem.each(_tangent, design)
    steepest = steepest.reshape(-1, len(problem.weights)).max(0)
    return jnp.maximum(jnp.maximum(steepest, 0).sum() - problem.mean(used), 0)


def _tangent(problem: Whitened, design: Design) -> tuple[Float[Array, " K"], Float[Array, ""]]:
    beamformers, weights = design.beamformers, problem.weights
    signal = problem.heard(beamformers)
    filters = receive(problem, signal).filters
    channel = problem.channel.reshape(-1, *problem.channel.shape[2:])
    whitener = linalg.invert_lower(roots.covariance_root(signal.reshape(len(channel), -1)))
    white = linalg.matmul(whitener, channel.reshape(len(channel), -1)).reshape(channel.shape)
    # G_k = w_k H_k^H (total covariance)^-1 H_k + sum_{j < k} (w_k - w_j) H_k^H Z_j Z_j^H H_k
    plain = leakage(problem.replace(weights=jnp.ones_like(weights)), filters)
    gradient = weights[:, None, None] * (linalg.inner_by_user(white, white) + plain)
    gradient -= leakage(problem, filters)
    used = (beamformers.conj() * linalg.matmul(gradient, beamformers)).real.sum()
    return linalg.eigh(gradient)[0][:, 0], used


class _Certified(Step):
    """It converges by its duality gap, and not by its gains."""

    problem: Whitened

    def has_converged(self, state: Ascent, tolerance: Float[Array, ""] | float) -> Bool[Array, ""]:
        # The gap is of first order in the distance to the optimum, so it stalls near sqrt(eps).
        share = jnp.maximum(tolerance, linalg.by_precision(state.gain, 1e-7, 1e-3))
        return lax.cond(
            super().has_converged(state, tolerance),
            lambda: (
                duality_gap(self.problem, state.best.design) <= share * abs(state.best.objective)
            ),
            lambda: jnp.array(False),
        )


@pytree
class _CertifiedStep(_Certified, SumRateStep):
    pass


@pytree
class _CertifiedBandStep(_Certified, BandStep):
    pass


def best_covariances(problem: Whitened, stopping: Stopping) -> Outcome:
    """Maximise the weighted sum rate with SIC over covariances V V^H of full rank.

    It leaves out clusters and estimation error, whose interference would make it nonconvex.
    """
    problem = problem.unquantized().replace(receiver=sic.RECEIVER, members=None, noise=Noise())
    start = Design(problem.each(isotropic), problem.identity_quantizers)
    step = _CertifiedBandStep(problem) if isinstance(problem, Band) else _CertifiedStep(problem)
    found = ascend(step, not_started(start, problem.weights, stopping), stopping)
    return found._replace(gap_nats=duality_gap(problem, found.design))


def sum_rate_bound(problem: Problem, stopping: Stopping) -> Float[Array, ""]:
    """The cut-set bound of one drop, in bits. Estimation error only adds noise, and is left out."""
    problem = problem.with_arrays(channel_error=None)
    whitened, _ = whiten(problem, Model(), Orders())
    capacity_nats = jnp.asarray(problem.capacity) * NATS_PER_BIT
    bits = _least_cut(whitened, capacity_nats, stopping) / NATS_PER_BIT
    return bits if problem.total_capacity is None else jnp.minimum(bits, problem.total_capacity)


def _least_cut(
    problem: Whitened, capacity_nats: Float[Array, " L"], stopping: Stopping
) -> Float[Array, ""]:
    """The lowest value of a cut, in nats. A capacity may be zero or infinite."""
    problem = problem.replace(weights=jnp.ones_like(problem.weights))
    stations = len(capacity_nats)

    def through(cut: Bool[Array, " L"]) -> Float[Array, ""]:
        channel = problem.each(lambda flat: jnp.where(cut[:, None, None, None], 0, flat.channel))
        uncut = problem.replace(channel=channel)
        outcome = best_covariances(uncut, stopping)
        assert outcome.gap_nats is not None
        value = jnp.where(cut, capacity_nats, 0).sum() + outcome.objective + outcome.gap_nats
        # A cut that cannot be computed is left out, which can only loosen the bound.
        return jnp.where(uncut.each(lambda flat: resolvable(flat.channel)).all(), value, jnp.inf)

    if stations <= EXHAUSTIVE_STATIONS:
        cuts = jnp.asarray((np.arange(2**stations)[:, None] >> np.arange(stations)) % 2 == 1)
    else:
        ends = jnp.stack([jnp.zeros(stations, bool), jnp.isfinite(capacity_nats)])
        cuts = jnp.concatenate(
            [ends, lax.map(lambda cut: _descend(problem, capacity_nats, cut), ends)]
        )
    return lax.map(through, cuts).min()


def _descend(
    problem: Whitened, capacity_nats: Float[Array, " L"], cut: Bool[Array, " L"]
) -> Bool[Array, " L"]:
    """Move one BS at a time across the cut while that lowers its value for fixed covariances."""
    stations, antennas = problem.channel.shape[-4:-2]
    covariances = problem.each(
        lambda flat: linalg.gram(flat.heard(isotropic(flat)).reshape(stations * antennas, -1))
    )

    def value(cut: Array) -> Array:
        uncut = (~cut).repeat(antennas)

        def heard_nats(_: Whitened, covariance: Complex[Array, "LN LN"]) -> Array:
            kept = jnp.where(uncut[:, None] & uncut[None], covariance, 0)
            return linalg.log_det(linalg.cholesky(linalg.identity_like(kept) + kept))

        heard = problem.mean(problem.each(heard_nats, covariances))
        return jnp.where(cut, capacity_nats, 0).sum() + heard

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        cut, lowest, _ = state
        neighbours = cut[None] ^ jnp.eye(stations, dtype=bool)
        values = jnp.nan_to_num(lax.map(value, neighbours), nan=jnp.inf, posinf=jnp.inf)
        better = values.min() < lowest
        return jnp.where(better, neighbours[values.argmin()], cut), values.min(), better

    return lax.while_loop(lambda state: state[2], improve, (cut, value(cut), jnp.array(True)))[0]
