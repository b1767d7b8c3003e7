"""Square roots of covariances, also by ways that never form the covariance.

Forming X X^H squares the condition number, which in float32 is fatal from about 60 dB. Every way
here works on a whole batch at once on a GPU.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, matmul, squared

# Beyond these sizes jaxlib may factorise a GPU's batch one matrix at a time.
MOST_QR_ROWS, MOST_SVD_SIZE = 128, 32
_SHIFTED_PASSES = 2


def covariance_root(
    signal: Complex[Array, "*batch n k"],
    square_root: bool | None = None,
    coupled: Bool[Array, "n n"] | None = None,
) -> Complex[Array, "*batch n n"]:
    """The Cholesky factor of I + X X^H.

    With `square_root`, the default in float32, X X^H is never formed. `coupled` is an equivalence
    relation on the rows; entries between its classes count as zero.
    """
    size = signal.shape[-2]
    eye = jnp.broadcast_to(jnp.eye(size, dtype=signal.dtype), (*signal.shape[:-1], size))
    if not (linalg.is_single(signal) if square_root is None else square_root):
        product = linalg.gram(signal)
        return linalg.cholesky(
            eye + (product if coupled is None else jnp.where(coupled, product, 0))
        )
    if coupled is None:
        return triangular_root(jnp.concatenate([signal, eye], -1))

    def row(index: Array) -> Complex[Array, " n"]:
        return covariance_root(jnp.where(coupled[index][:, None], signal, 0), True)[index]

    return lax.map(row, jnp.arange(size))


def hermitian_root(covariance: Complex[Array, "*batch n n"]) -> Complex[Array, "*batch n n"]:
    """The S = S^H with S S = the covariance, which may be singular. Only that root is unique."""
    values, vectors = linalg.eigh(covariance)
    return matmul(vectors * jnp.sqrt(jnp.maximum(values, 0))[..., None, :], adjoint(vectors))


def triangular_root(matrix: Complex[Array, "*batch n k"]) -> Complex[Array, "*batch n n"]:
    """The Cholesky factor of X X^H (k >= n), without forming the product."""
    rows, columns = matrix.shape[-2:]
    if rows <= 2:
        return _by_gram_schmidt(matrix)
    if columns > MOST_QR_ROWS:
        return orthonormal_rows(matrix)[1]
    return _by_householder(matrix)


@jax.custom_jvp
def _by_householder(matrix: Complex[Array, "*batch n k"]) -> Complex[Array, "*batch n n"]:
    """JAX's differentiable QR would also form Q, a matrix at a time on a GPU."""
    reflected = linalg.library(
        lambda x: jnp.linalg.qr(x, mode="raw")[0], 4 * linalg.volume(matrix), adjoint(matrix)
    )
    root = jnp.tril(reflected[..., : matrix.shape[-2]].conj())
    return root * jnp.where(linalg.diagonal(root) < 0, -1, 1).astype(root.dtype)[..., None, :]


@_by_householder.defjvp
def _by_householder_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    root = _by_householder(*primals)
    basis, move = (linalg.solve_lower(root, each) for each in (*primals, *tangents))
    change = matmul(move, adjoint(basis))
    change = jnp.tril(change + adjoint(change))
    return root, matmul(root, change * (1 - linalg.identity_like(change) / 2))


def _by_gram_schmidt(matrix: Complex[Array, "*batch n k"]) -> Complex[Array, "*batch n n"]:
    matrix = linalg.materialize(matrix)
    upper, lower = matrix[..., 0, :], matrix[..., -1, :]
    power = squared(upper).sum(-1)
    first = jnp.sqrt(power)
    if matrix.shape[-2] == 1:
        return first[..., None, None].astype(matrix.dtype)
    along = (lower * upper.conj()).sum(-1) * (1 / power)
    second = jnp.sqrt(squared(lower - along[..., None] * upper).sum(-1))
    return linalg.two_by_two(first, jnp.zeros_like(first), along * first, second)


def orthonormal_rows(
    matrix: Complex[Array, "*batch n k"],
) -> tuple[Complex[Array, "*batch n k"], Complex[Array, "*batch n n"]]:
    """Q and a lower-triangular C with X = C Q, by shifted Cholesky QR (Fukaya and others, 2020).

    A shift keeps a pass from breaking down, and each such pass takes about 45 dB off the condition
    number in float32.
    """
    shift, root = 4 * matrix.shape[-2] * float(jnp.finfo(matrix.dtype).eps), None
    for each in [shift] * _SHIFTED_PASSES + [0]:
        product = linalg.gram(matrix)
        factor = linalg.cholesky(product + each * linalg.identity_like(product) * product)
        matrix = matmul(linalg.invert_lower(factor), matrix)
        root = factor if root is None else matmul(root, factor)
    assert root is not None
    return matrix, root


def orthogonalising_rotation(matrix: Complex[Array, "*batch n k"]) -> Complex[Array, "*batch n n"]:
    """The unitary E for which the rows of E X are orthogonal, longest first."""
    rows, columns = matrix.shape[-2:]
    if rows <= 2 or not linalg.is_single(matrix):
        return adjoint(linalg.eigh(linalg.gram(matrix))[1])
    if rows > MOST_SVD_SIZE:
        return _rotation_in_stages(matrix)
    if columns > MOST_SVD_SIZE:
        matrix = triangular_root(matrix)
    return adjoint(
        linalg.library(
            lambda x: jnp.linalg.svd(x, full_matrices=False)[0], 20 * linalg.volume(matrix), matrix
        )
    )


def _rotation_in_stages(matrix: Complex[Array, "*batch n k"]) -> Complex[Array, "*batch n n"]:
    """X X^H resolves only the strong rows. So set those aside, and rotate the rest again."""
    rotation = linalg.identity_like(linalg.gram(matrix))
    top = jnp.full(matrix.shape[:-2], jnp.inf, matrix.real.dtype)
    for _ in range(4):
        rotated = matmul(rotation, matrix)
        power = squared(rotated).sum(-1)
        weak = power < 1e-3 * top[..., None]
        top = jnp.where(weak, power, 0).sum(-1)
        # A strong row keeps its place through a diagonal entry above all of the weak ones.
        places = 2 + jnp.arange(power.shape[-1], 0, -1, dtype=top.dtype) / power.shape[-1]
        product = linalg.gram(jnp.where(weak[..., None], rotated, 0))
        scale = jnp.where(top > 0, top, 1)[..., None, None]
        aside = jnp.where(weak, 0, jnp.broadcast_to(places, weak.shape))[..., None]
        vectors = linalg.eigh(product / scale + aside * linalg.identity_like(product))[1]
        rotation = matmul(adjoint(vectors), rotation)
    return rotation
