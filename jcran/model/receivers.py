"""The linear MMSE, SIC and clustered receivers, for a signal X in unit white noise.

With J_k the covariance of what disturbs user k, W_k = I + X_k^H J_k^-1 X_k, the rate is
log |W_k| and the MMSE filter is U_k = J_k^-1 X_k W_k^-1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.whitened import Mode, Whitened

_BLOCK_COLUMNS = 32

MOST_SNR_DB = {"float64": 130, "float32": 110}


class Reception(NamedTuple):
    """`root` is a C_k with C_k C_k^H = W_k, and `filters` holds Z_k = U_k C_k."""

    rates_nats: Float[Array, " K"]
    filters: Complex[Array, "L N K d"]
    root: Complex[Array, "K d d"]
    inverse_root: Complex[Array, "K d d"]


def receive(
    problem: Whitened, mode: Mode, signal: Complex[Array, "L N K d"], careful: bool = False
) -> Reception:
    """`careful` spends one more product to keep five digits of the rates at 90 dB."""
    if problem.members is not None:
        return _clustered(problem, mode, signal)
    return _successive(signal) if mode.receiver == "sic" else _linear(signal, careful)


def resolvable(signal: Complex[Array, "L N a b"]) -> Bool[Array, ""]:
    """False where rounding loses the noise beside the signal."""
    limits = (10 ** (MOST_SNR_DB[precision] / 10) for precision in ("float64", "float32"))
    return ~(linalg.squared(signal).sum((2, 3)).max() > linalg.by_precision(signal, *limits))


def disturbs(problem: Whitened, mode: Mode) -> Bool[Array, "K K"]:
    """Entry (k, j) says whether user j is still there when user k is decoded."""
    index = jnp.arange(len(problem.weights))
    gone = (
        index[None] <= index[:, None] if mode.receiver == "sic" else index[None] == index[:, None]
    )
    if problem.members is not None:
        gone &= problem.members[:, :1] == problem.members[None, :, 0]
    return ~gone


def _from_root(filters: Complex[Array, "L N K d"], root: Complex[Array, "K d d"]) -> Reception:
    return Reception(linalg.log_det(root), filters, root, linalg.invert_lower(root))


def _linear(signal: Complex[Array, "L N K d"], careful: bool) -> Reception:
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
        if careful:
            # The true error of these filters, on which their own rounding acts to second order.
            passed, gain = matmul(adjoint(total_root), filters), by_user(filters, columns)
            error = eye - gain - adjoint(gain) + by_user(passed, passed)
    error_root = linalg.cholesky(error)
    root = adjoint(linalg.invert_lower(error_root))
    scaled = contract("lnka,kab->lnkb", filters.reshape(signal.shape), root)
    return Reception(-linalg.log_det(error_root), scaled, root, adjoint(error_root))


def block_size(users: int, streams: int) -> int:
    """Users a block in the recursions over the decoding order, chosen to leave little padding."""
    blocks = max(round(users * streams / _BLOCK_COLUMNS), 1)
    return -(-users // blocks)


def in_blocks(array: Complex[Array, "n K d"], size: int) -> Complex[Array, "blocks n size d"]:
    """Cut the user axis into blocks, padding the last with silent users."""
    padded = jnp.pad(array, ((0, 0), (0, -array.shape[1] % size), (0, 0)))
    return padded.reshape(len(array), -1, size, array.shape[2]).swapaxes(0, 1)


def _successive(signal: Complex[Array, "L N K d"]) -> Reception:
    """Add users to the inverse covariance P a block at a time, from the last one decoded.

    The Cholesky factor C of I + X^H P X holds every W_k of a block, and Z = P X C^-H.
    """
    stations, antennas, users, streams = signal.shape
    rows, size = stations * antennas, block_size(users, streams)
    width = size * streams
    blocks = in_blocks(signal.reshape(rows, users, streams)[:, ::-1], size)

    def downdate(inverse: Array, block: Array) -> tuple[Array, tuple[Array, Array]]:
        projected = matmul(adjoint(block), inverse)
        root = linalg.cholesky(jnp.eye(width, dtype=block.dtype) + matmul(projected, block))
        filters = adjoint(linalg.solve_lower(root, projected))
        return inverse - linalg.gram(filters), (filters, root)

    def downdate_factor(factor: Array, block: Array) -> tuple[Array, tuple[Array, Array]]:
        """The same step on a square root of P, as in a square-root Kalman filter."""
        # Householder reflections are more accurate with the large entries first.
        top = [matmul(adjoint(block), factor), jnp.eye(width, dtype=block.dtype)]
        both = linalg.triangular_root(jnp.block([top, [factor, jnp.zeros_like(block)]]))
        return both[width:, width:], (both[width:, :width], both[:width, :width])

    add_block: Callable = downdate_factor if linalg.is_single(signal) else downdate
    _, (filters, roots) = lax.scan(
        add_block,
        jnp.eye(rows, dtype=signal.dtype),
        blocks.reshape(-1, rows, width),
    )
    filters = filters.swapaxes(0, 1).reshape(rows, -1, streams)[:, :users][:, ::-1]
    own = jnp.arange(size)
    roots = roots.reshape(-1, size, streams, size, streams)[:, own, :, own].swapaxes(0, 1)
    return _from_root(
        filters.reshape(signal.shape), roots.reshape(-1, streams, streams)[:users][::-1]
    )


def cluster_rows(problem: Whitened) -> Int[Array, "K cN"]:
    """Where each user's cluster lies among the L N antennas. Padding points past their end."""
    assert problem.members is not None
    antennas = problem.channel.shape[1]
    rows = problem.members[:, :, None] * antennas + jnp.arange(antennas)[None, None]
    return rows.reshape(len(rows), -1)


def in_cluster(
    array: Complex[Array, "LN K p"], rows: Int[Array, "K cN"]
) -> Complex[Array, "K cN p"]:
    """Each user's own columns, on its own cluster's antennas."""
    return array.at[rows, jnp.arange(len(rows))[:, None]].get(mode="fill", fill_value=0)


def masked_sum(
    mask: Bool[Array, "K K"], hermitian: Complex[Array, "K n n"]
) -> Complex[Array, "K n n"]:
    """Entry k is the sum of the matrices j for which mask[k, j] holds."""
    packed = linalg.pack(hermitian)
    return linalg.unpack(contract("kj,jab->kab", mask.astype(packed.dtype), packed))


def _clustered(problem: Whitened, mode: Mode, signal: Complex[Array, "L N K d"]) -> Reception:
    """Each user's filter spans its own cluster, so it costs a factorisation of that size."""
    stations, antennas, users, streams = signal.shape
    padded = jnp.pad(signal, ((0, 1), (0, 0), (0, 0), (0, 0))).reshape(-1, users, streams)
    rows, present = cluster_rows(problem), disturbs(problem, mode)
    own = in_cluster(padded, rows)
    if linalg.is_single(signal):
        others = jnp.where(present[:, None, :, None], padded[rows], 0)
        noise_root = linalg.covariance_root(others.reshape(*rows.shape, -1))
    else:
        total = linalg.gram(padded.reshape(len(padded), -1))[rows[:, :, None], rows[:, None, :]]
        gone = linalg.gram(own)
        if mode.receiver == "sic":
            gone = masked_sum(~present, gone)
        noise_root = linalg.cholesky(linalg.identity_like(total) + total - gone)
    white = linalg.solve_lower(noise_root, own)
    root = linalg.covariance_root(adjoint(white))
    scaled = matmul(white, adjoint(linalg.invert_lower(root)))
    filters = (
        jnp.zeros_like(padded)
        .at[rows, jnp.arange(users)[:, None]]
        .set(linalg.solve_lower(noise_root, scaled, True))
    )
    return _from_root(filters[: stations * antennas].reshape(signal.shape), root)
