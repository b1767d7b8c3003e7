"""The linear MMSE receiver, to which all other users are noise."""

import operator

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.receivers.receiver import Receiver, Reception, leakage_to_all


def _receive(signal: Complex[Array, "L N K d"], refined: bool) -> Reception:
    """One factorisation of the total covariance gives every filter U_k and its error W_k^-1."""
    stations, antennas, users, streams = signal.shape
    columns = signal.reshape(stations * antennas, users * streams)

    def by_user(left: Array, right: Array) -> Complex[Array, "K d d"]:
        left, right = (side.reshape(-1, users, streams) for side in (left, right))
        return contract("nka,nkb->kab", left.conj(), right)

    eye = jnp.eye(streams, dtype=signal.dtype)[None]
    if linalg.is_single(signal):
        # I - Y^H Y cancels at high SINR, so add up the squares that make the error instead.
        basis = linalg.orthonormal_rows(
            jnp.hstack([columns, jnp.eye(len(columns), dtype=eye.dtype)])
        )
        residual = matmul(adjoint(basis), basis[:, : users * streams])
        filters = residual[users * streams :]
        residual -= jnp.eye(len(residual), users * streams, dtype=eye.dtype)
        error = by_user(residual, residual)
    else:
        total_root = linalg.covariance_root(columns)
        whitener = linalg.invert_lower(total_root)
        white = matmul(whitener, columns)
        filters = matmul(adjoint(whitener), white)
        error = eye - by_user(white, white)
        if refined:
            # The true error of these filters, on which their own rounding acts to second order.
            passed, gain = matmul(adjoint(total_root), filters), by_user(filters, columns)
            error = eye - gain - adjoint(gain) + by_user(passed, passed)
    error_root = linalg.cholesky(error)
    root = adjoint(linalg.invert_lower(error_root))
    scaled = contract("lnka,kab->lnkb", filters.reshape(signal.shape), root)
    return Reception(-linalg.log_det(error_root), scaled, root, adjoint(error_root))


RECEIVER = Receiver(
    name="mmse",
    summary="A linear MMSE filter for each user, with all other users as noise.",
    label="linear",
    receive=_receive,
    removes=operator.eq,
    removed_covariance=lambda clusters, own: own,
    leakage=lambda channel, filters, own, clusters: leakage_to_all(channel, filters) - own,
    concave=False,
    cancels=False,
    dashed=True,
)
