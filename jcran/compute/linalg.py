"""Matrix kernels: closed forms and unrolled loops when small, library routines otherwise.

XLA's batched routines pay a call for each matrix, which dwarfs the arithmetic at 2 x 2.
"""

import functools
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from jcran.compute import eigen

_LARGE_PRODUCT, _SMALL_BYTES = 16**3, 1024
_UNROLLED, _ROWS_A_SUM = 4, 8
_INLINE_OPERATIONS = 60_000  # jaxlib's limit is 200,000, and it counts a complex operation as three
_HIGHEST = lax.Precision.HIGHEST


def is_single(array: Array) -> bool:
    """Whether this is 32-bit data, for which squaring a 70 dB condition number is fatal."""
    return jnp.finfo(array.dtype).bits == 32


def by_precision(array: Array, double: float, single: float) -> float:
    """Pick the constant that suits the array's precision."""
    return single if is_single(array) else double


def adjoint(matrix: Complex[Array, "*batch m n"]) -> Complex[Array, "*batch n m"]:
    return matrix.conj().swapaxes(-1, -2)


def squared(array: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Squared magnitude, without the square root that `abs` takes."""
    return array.real**2 + array.imag**2


def identity_like(matrix: Complex[Array, "*batch n n"]) -> Complex[Array, "*batch n n"]:
    return jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)


def plus_identity(
    matrix: Complex[Array, "*batch n n"], scale: Float[Array, "*batch"]
) -> Complex[Array, "*batch n n"]:
    return matrix + scale[..., None, None] * identity_like(matrix)


def plus_power(
    load: Float[Array, "R M M K"], scale: Float[Array, "R K"]
) -> Float[Array, "R M M K"]:
    """Add a term scale_rk ||V_k||^2 to each row."""
    return load + scale[:, None, None] * jnp.eye(load.shape[1], dtype=load.dtype)[None, :, :, None]


def diagonal(matrix: Complex[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The real part of the diagonal."""
    size = matrix.shape[-1]
    return matrix.real.reshape(*matrix.shape[:-2], size * size)[..., :: size + 1]


def trace(matrix: Complex[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    return diagonal(matrix).sum(-1)


def log_det(root: Complex[Array, "*batch n n"]) -> Float[Array, "*batch"]:
    """log |C C^H| for a triangular C with a positive diagonal."""
    return 2 * jnp.log(diagonal(root)).sum(-1)


def contract(subscripts: str, left: Array, right: Array) -> Array:
    """`einsum` of two arrays, as elementwise arithmetic where the matrices are tiny."""
    inputs, output = subscripts.split("->")
    first, second = inputs.split(",")
    sizes = dict(zip(first + second, left.shape + right.shape, strict=True))
    summed = [axis for axis in sizes if axis not in output]
    terms = math.prod(sizes[axis] for axis in summed)
    thinner = min(
        math.prod(sizes[axis] for axis in output if axis not in other) for other in (first, second)
    )
    batched = any(axis in first and axis in second for axis in output)
    if _suits_a_library(math.prod(sizes.values()), terms, thinner, batched):
        return jnp.einsum(subscripts, left, right, precision=_HIGHEST)

    def aligned(array: Array, axes: str, order: list[str]) -> Array:
        moved = array.transpose([axes.index(axis) for axis in order if axis in axes])
        return moved.reshape([sizes[axis] if axis in axes else 1 for axis in order])

    innermost = next((axis for axis in first[::-1] if sizes[axis] > 1), None)
    if terms > _UNROLLED and innermost in summed:
        order = [*output, *summed]
        product = aligned(left, first, order) * aligned(right, second, order)
        return product.sum(range(len(output), len(order)))
    left, right = (
        aligned(a, axes, [*summed, *output]) for a, axes in ((left, first), (right, second))
    )
    left, right = (a.reshape(terms, *a.shape[len(summed) :]) for a in (left, right))
    return sum_rows(left, right)


def _suits_a_library(multiplications: int, terms: int, thinner_side: int, batched: bool) -> bool:
    wide = terms > _UNROLLED and thinner_side > (_UNROLLED if batched else 2)
    return wide and multiplications >= _LARGE_PRODUCT


def sum_rows(*factors: Array) -> Array:
    """The factors' product, summed over the first axis. XLA's own sum would not vectorise."""
    rows = len(factors[0])
    size = -(-rows // _ROWS_A_SUM)
    size = next((each for each in range(size, 2 * size) if rows % each == 0), size)

    def part(start: int) -> Array:
        stop = min(start + size, rows)
        product = math.prod(
            (lax.slice_in_dim(each, start, stop) for each in factors[1:]),
            start=lax.slice_in_dim(factors[0], start, stop),
        )
        if stop - start == size:
            return product
        return jnp.pad(product, [(0, start + size - stop)] + [(0, 0)] * (product.ndim - 1))

    total = functools.reduce(lax.add, map(part, range(0, rows, size)))
    return lax.squeeze(total, [0]) if size == 1 else sum_rows(materialize(total))


def power_by_user(array: Complex[Array, "*shape K"]) -> Float[Array, " K"]:
    """The squared magnitudes, summed over all axes but the last."""
    *others, users = array.shape
    return sum_rows(materialize(squared(array)).reshape(math.prod(others), users))


def materialize(array: Array) -> Array:
    """Keeps XLA from working a large array out anew, entry by entry, inside each of its uses."""
    return array if array.nbytes <= _SMALL_BYTES else lax.optimization_barrier(array)


def matmul(
    left: Complex[Array, "*batch m n"], right: Complex[Array, "*batch n p"]
) -> Complex[Array, "*batch m p"]:
    """Complex product. A large one runs as one real product, which CPUs do faster."""
    rows, inner, columns = *left.shape[-2:], right.shape[-1]
    if not _suits_a_library(rows * inner * columns, inner, min(rows, columns), left.ndim > 2):
        batch = "abcdef"[: left.ndim - 2]
        return contract(f"{batch}ij,{batch}jk->{batch}ik", left, right)
    leading = left.shape[:-2]
    left, right = materialize(left), materialize(right)
    left = materialize(jnp.stack([left.real, left.imag], -3))
    right = materialize(jnp.stack([right.real, right.imag], -2))
    parts = jnp.matmul(
        left.reshape(*leading, 2 * rows, inner),
        right.reshape(*leading, inner, -1),
        precision=_HIGHEST,
    )
    top, bottom = parts[..., :rows, :], parts[..., rows:, :]
    return lax.complex(
        top[..., :columns] - bottom[..., columns:], top[..., columns:] + bottom[..., :columns]
    )


def gram(matrix: Complex[Array, "*batch n k"]) -> Complex[Array, "*batch n n"]:
    """X X^H."""
    if min(matrix.shape[-2:]) < 16:
        return matmul(matrix, adjoint(matrix))
    matrix = materialize(matrix)
    real, imag = matrix.real, matrix.imag
    left = materialize(jnp.stack([real + imag, imag - real], -2)).reshape(*matrix.shape[:-1], -1)
    right = materialize(jnp.concatenate([real.swapaxes(-1, -2), imag.swapaxes(-1, -2)], -2))
    return unpack(jnp.matmul(left, right, precision=_HIGHEST))


def inner_by_user(
    left: Complex[Array, "n a K"], right: Complex[Array, "n b K"]
) -> Complex[Array, "K a b"]:
    """X_k^H Y_k, for arrays that keep the users on their last axis."""
    return contract("nak,nbk->abk", left.conj(), right).transpose(2, 0, 1)


def pack(hermitian: Complex[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Hermitian matrices as real ones, such that Tr(X Y) is the sum of pack(X) * pack(Y)."""
    return hermitian.real + hermitian.imag


def unpack(
    packed: Float[Array, "*shape"], axes: tuple[int, int] = (-2, -1)
) -> Complex[Array, "*shape"]:
    transposed = packed.swapaxes(*axes)
    return lax.complex((packed + transposed) / 2, (packed - transposed) / 2)


def library(routine: Callable, operations: float, *matrices: Array) -> Any:
    """Call a library routine on a batch of matrices, each costing at most `operations`.

    That count must also cover the routines that its derivative calls.

    On a CPU, jaxlib 0.10 hands a costly batch to its thread pool and waits for it from inside that
    pool, so that as many such calls as cores deadlock. Cheap groups stay on the calling thread.
    """
    batch, group = matrices[0].shape[:-2], max(int(_INLINE_OPERATIONS / operations), 1)
    count = math.prod(batch)
    if count <= group:
        return routine(*matrices)
    groups = -(-count // group)
    chosen = np.minimum(np.arange(groups * -(-count // groups), dtype=np.int32), count - 1).reshape(
        groups, -1
    )

    def in_groups(*matrices: Array) -> Any:
        flat = [matrix.reshape(count, *matrix.shape[-2:]) for matrix in matrices]
        parts = lax.map(lambda some: routine(*(matrix[some] for matrix in flat)), chosen)
        return jax.tree.map(
            lambda x: x.reshape(-1, *x.shape[2:])[:count].reshape(batch + x.shape[2:]), parts
        )

    return lax.platform_dependent(*matrices, cpu=in_groups, default=routine)


def two_by_two(a: Array, b: Array, c: Array, d: Array) -> Complex[Array, "*batch 2 2"]:
    """[[a, b], [c, d]], by selection: unlike stacking, it fuses with what comes next."""
    a, b, c, d = (entry[..., None, None] for entry in (a, b, c, d))
    row, column = (
        lax.broadcasted_iota(jnp.int32, (1,) * (a.ndim - 2) + (2, 2), a.ndim - i) for i in (2, 1)
    )
    return jnp.where(row == 0, jnp.where(column == 0, a, b), jnp.where(column == 0, c, d))


def cholesky(matrix: Complex[Array, "*batch n n"]) -> Complex[Array, "*batch n n"]:
    """The lower-triangular C with C C^H = matrix."""
    if matrix.shape[-1] == 1:
        return jnp.sqrt(matrix.real).astype(matrix.dtype)
    if matrix.shape[-1] > 2:
        return library(partial(lax.linalg.cholesky, symmetrize_input=False), volume(matrix), matrix)
    first = jnp.sqrt(matrix[..., 0, 0].real)
    below = matrix[..., 1, 0] * (1 / first)
    second = jnp.sqrt(matrix[..., 1, 1].real - squared(below))
    return two_by_two(first, jnp.zeros_like(first), below, second)


def solve_lower(
    root: Complex[Array, "*batch n n"],
    right: Complex[Array, "*batch n p"],
    transposed: bool = False,
) -> Complex[Array, "*batch n p"]:
    """C^-1 B, or C^-H B if transposed, for a lower-triangular C."""
    if root.shape[-1] <= 2:
        undo = invert_lower(root)
        return matmul(adjoint(undo) if transposed else undo, right)
    return substitute(root, right, transposed)


def solve_cholesky(
    root: Complex[Array, "*batch n n"], right: Complex[Array, "*batch n p"]
) -> Complex[Array, "*batch n p"]:
    """(C C^H)^-1 B, for a lower-triangular C."""
    return solve_lower(root, solve_lower(root, right), transposed=True)


def substitute(
    root: Complex[Array, "*batch n n"],
    right: Complex[Array, "*batch n p"],
    transposed: bool = False,
) -> Complex[Array, "*batch n p"]:
    """`solve_lower` by the library at any size. XLA stores this result and never recomputes it."""
    routine = partial(
        lax.linalg.triangular_solve,
        left_side=True,
        lower=True,
        transpose_a=transposed,
        conjugate_a=transposed,
    )
    return library(routine, math.prod(right.shape[-2:]) * max(right.shape[-2:]), root, right)


def invert_lower(root: Complex[Array, "*batch n n"]) -> Complex[Array, "*batch n n"]:
    """The inverse of a lower-triangular matrix with a real diagonal."""
    if root.shape[-1] == 1:
        return (1 / root.real).astype(root.dtype)
    if root.shape[-1] > 2:
        return solve_lower(root, identity_like(root))
    first, second = 1 / root[..., 0, 0].real, 1 / root[..., 1, 1].real
    return two_by_two(first, jnp.zeros_like(first), -root[..., 1, 0] * first * second, second)


def eigh(
    matrix: Complex[Array, "*batch n n"],
) -> tuple[Float[Array, "*batch n"], Complex[Array, "*batch n n"]]:
    """Eigenvalues of a Hermitian matrix, largest first, and eigenvectors in columns."""
    if matrix.shape[-1] == 1:
        return matrix[..., 0].real, jnp.ones_like(matrix)
    if matrix.shape[-1] > 2:
        values, vectors = library(eigen.eigh_in_groups, 10 * matrix.shape[-1] ** 3, matrix)
        return values[..., ::-1], vectors[..., ::-1]
    top, bottom = matrix[..., 0, 0].real, matrix[..., 1, 1].real
    scale = jnp.abs(top) + jnp.abs(bottom) + math.sqrt(jnp.finfo(top.dtype).tiny)
    half, corner = (top - bottom) / (2 * scale), matrix[..., 1, 0] * (1 / scale)
    radius = jnp.sqrt(half**2 + squared(corner))
    lead = jnp.abs(half) + radius + jnp.finfo(top.dtype).eps ** 2
    norm = lax.rsqrt(lead**2 + squared(corner))
    x = jnp.where(half >= 0, lead, corner.conj()) * norm
    y = jnp.where(half >= 0, corner, lead) * norm
    shift = squared(corner) / lead * scale
    values = jnp.stack([jnp.maximum(top, bottom) + shift, jnp.minimum(top, bottom) - shift], -1)
    return values, two_by_two(x, -y.conj(), y, x.conj())


def volume(matrix: Array) -> int:
    return math.prod(matrix.shape[-2:]) * min(matrix.shape[-2:])


def inverse(matrix: Complex[Array, "*batch n n"]) -> Complex[Array, "*batch n n"]:
    return library(jnp.linalg.inv, volume(matrix), matrix)
