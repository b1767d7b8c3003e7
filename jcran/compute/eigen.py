"""The library's Hermitian eigensolver, in calls whose scratch memory is bounded.

On a GPU, JAX hands a whole batch to cuSOLVER. Its scratch lies outside XLA's plan, and its size
overflows a 32-bit count near 2 million matrices.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float

_MOST_SCRATCH_NUMBERS = 2**26
_Eigenpairs = tuple[Float[Array, "*batch n"], Complex[Array, "*batch n n"]]


def _scratch_a_matrix(rows: int) -> int:
    """The numbers of scratch for one matrix, as reported of cuSOLVER for 2 and 4 rows."""
    return 1024 + (rows + 1) ** 2


def _group_size(rows: int) -> int:
    return max(_MOST_SCRATCH_NUMBERS // _scratch_a_matrix(rows), 1)


def scratch_numbers(matrices: int, rows: int) -> int:
    """The most scratch that a batch holds at once. Up to 2 rows, `linalg` calls no library."""
    return min(matrices, _group_size(rows)) * _scratch_a_matrix(rows) if rows > 2 else 0


@jax.custom_jvp
def eigh_in_groups(matrix: Complex[Array, "*batch n n"]) -> _Eigenpairs:
    """Eigenvalues in rising order, and eigenvectors. The batch includes every axis of `vmap`."""
    return _in_groups(matrix)


@jax.custom_batching.custom_vmap
def _in_groups(matrix: Complex[Array, "*batch n n"]) -> _Eigenpairs:
    *batch, rows, _ = matrix.shape
    routine, count = partial(jnp.linalg.eigh, symmetrize_input=False), math.prod(batch)
    if count <= _group_size(rows):
        return tuple(routine(matrix))
    values, vectors = lax.map(routine, matrix.reshape(-1, rows, rows), batch_size=_group_size(rows))
    return values.reshape(*batch, rows), vectors.reshape(matrix.shape)


@_in_groups.def_vmap
def _with_mapped_axis(size: int, batched: list, matrix: Array) -> tuple[_Eigenpairs, tuple]:
    return _in_groups(matrix), (batched[0], batched[0])


@eigh_in_groups.defjvp
def _perturbation(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Eigenpairs, _Eigenpairs]:
    """First-order perturbation theory. JAX cannot transpose a function with its own `vmap` rule."""
    values, vectors = eigh_in_groups(*primals)
    product = partial(jnp.matmul, precision=lax.Precision.HIGHEST)
    coupling = product(vectors.conj().swapaxes(-1, -2), product(tangents[0], vectors))
    gaps = values[..., None, :] - values[..., :, None]
    own = jnp.broadcast_to(jnp.eye(values.shape[-1], dtype=bool), gaps.shape)
    turn = coupling * jnp.where(own, 0, 1 / jnp.where(own, 1, gaps))
    return (values, vectors), (jnp.diagonal(coupling, 0, -2, -1).real, product(vectors, turn))
