"""The linear MMSE receiver, to which all other users are noise."""

import operator

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex

from jcran.compute import linalg, roots
from jcran.compute.indexing import largest
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.clusters import ClusterView
from jcran.model.receivers import few_users
from jcran.model.receivers.receiver import Receiver, Reception, from_errors
from jcran.model.receivers.user_sums import leakage_to_all, leakage_to_earlier_users


def _receive(signal: Complex[Array, "L N K d"], square_root: bool, refined: bool) -> Reception:
    """Every filter U_k and its error W_k^-1, from one factorisation of the total covariance."""
    stations, antennas, users, streams = signal.shape
    if few_users.applies(users * streams, stations * antennas):
        return few_users.from_all_stations(signal, square_root)
    columns = signal.reshape(stations * antennas, users * streams)
    eye = jnp.eye(streams, dtype=signal.dtype)[None]
    if square_root:
        filters, error = _without_covariance(signal.reshape(-1, users, streams))
    else:
        total_root = roots.covariance_root(columns, False)
        whitener = linalg.invert_lower(total_root)
        white = matmul(whitener, columns)
        filters = matmul(adjoint(whitener), white)
        error = eye - _by_user(white, white, streams)
        if refined:
            # The true error of these filters, on which their own rounding acts to second order.
            passed, gain = matmul(adjoint(total_root), filters), _by_user(filters, columns, streams)
            error = eye - gain - adjoint(gain) + _by_user(passed, passed, streams)
    return from_errors(filters.reshape(signal.shape), error)


def _by_user(
    left: Complex[Array, "n ..."], right: Complex[Array, "n ..."], streams: int
) -> Complex[Array, "K d d"]:
    left, right = (side.reshape(len(side), -1, streams) for side in (left, right))
    return contract("nka,nkb->kab", left.conj(), right)


def _without_covariance(
    signal: Complex[Array, "n K d"],
) -> tuple[Complex[Array, "n Kd"], Complex[Array, "K d d"]]:
    """The filters and errors, from the whitened signal Y.

    I - Y^H Y cancels at high SINR, where the error is added up from squares instead. The Y_k have a
    total power below n, so that is needed for few users.
    """
    rows, users, streams = signal.shape
    eye = jnp.eye(rows, dtype=signal.dtype)
    basis, _ = roots.orthonormal_rows(jnp.hstack([signal.reshape(rows, -1), eye]))
    white, whitener = basis[:, :-rows].reshape(signal.shape), basis[:, -rows:]
    error = jnp.eye(streams, dtype=eye.dtype)[None] - _by_user(white, white, streams)
    _, strong = largest(-linalg.trace(error), min(-(-4 * rows // 3), users))
    residual = matmul(adjoint(white[:, strong].reshape(rows, -1)), basis)
    own = (strong[:, None] * streams + jnp.arange(streams)[None]).reshape(-1, 1)
    residual -= own == jnp.arange(basis.shape[1])[None]
    error = error.at[strong].set(linalg.gram(residual.reshape(len(strong), streams, -1)))
    return matmul(adjoint(whitener), white.reshape(rows, -1)), error


def _leakage(
    channel: Complex[Array, "n M K"],
    filters: Complex[Array, "n K d"],
    own: Complex[Array, "K M M"],
    clusters: ClusterView | None,
    square_root: bool,
) -> Complex[Array, "K M M"]:
    if not square_root:
        return leakage_to_all(channel, filters) - own
    to_later = leakage_to_earlier_users(channel[..., ::-1], filters[:, ::-1], True)[::-1]
    return leakage_to_earlier_users(channel, filters, True) + to_later


RECEIVER = Receiver(
    name="mmse",
    summary="A linear MMSE filter for each user, with all other users as noise.",
    receive=_receive,
    removes=operator.eq,
    removed_covariance=lambda clusters, own: own,
    leakage=_leakage,
    concave=False,
    cancels=False,
)
