"""The multiple-access channel without fronthaul limits: a convex problem in the covariances."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jcran.compute import linalg, roots
from jcran.model.receivers import sic
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened, received
from jcran.solvers import sca
from jcran.solvers.leakage import leakage
from jcran.solvers.start import isotropic
from jcran.solvers.stopping import Outcome, Stopping


def duality_gap(problem: Whitened, design: Design) -> Float[Array, ""]:
    """How far the weighted sum rate with SIC can be from its maximum, in nats.

    The rate is concave in the covariances K_k, so its tangent bounds it. With gradient G_k, the
    tangent can rise by at most the sum of (largest eigenvalue of G_k) - Tr(G_k K_k).
    """
    beamformers, weights = design.beamformers, problem.weights
    signal = received(problem, beamformers)
    filters = receive(problem, signal).filters
    channel = problem.channel.reshape(-1, *problem.channel.shape[2:])
    whitener = linalg.invert_lower(roots.covariance_root(signal.reshape(len(channel), -1)))
    white = linalg.matmul(whitener, channel.reshape(len(channel), -1)).reshape(channel.shape)
    # G_k = w_k H_k^H (total covariance)^-1 H_k + sum_{j < k} (w_k - w_j) H_k^H Z_j Z_j^H H_k
    plain = leakage(problem.replace(weights=jnp.ones_like(weights)), filters)
    gradient = weights[:, None, None] * (linalg.inner_by_user(white, white) + plain)
    gradient -= leakage(problem, filters)
    used = (beamformers.conj() * linalg.matmul(gradient, beamformers)).real.sum()
    return jnp.maximum(jnp.maximum(linalg.eigh(gradient)[0][:, 0], 0).sum() - used, 0)


def solve(problem: Whitened, stopping: Stopping) -> Outcome:
    """Maximise the weighted sum rate with SIC over covariances V V^H of full rank.

    It takes neither clusters nor estimation error, whose interference would make it nonconvex.
    """
    assert problem.members is None and problem.error is None
    start = Design(isotropic(problem), None)
    return sca.solve(
        problem.replace(receiver=sic.RECEIVER), start, stopping, certificate=duality_gap
    )
