import functools

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from oracle import adjoint, gaussian

from jcran.compute import eigen, linalg, roots

RNG = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize(("batch", "size"), [(5, 1), (5, 2), (5, 4), (31, 24)])
def test_factorisations_match_numpy(batch, size):
    signal = gaussian(RNG, batch, size, 2 * size)
    matrix = np.eye(size) + signal @ adjoint(signal)

    @jax.jit
    def factorise(signal, matrix):
        root = roots.covariance_root(signal)
        solved = linalg.solve_lower(root, signal, True)
        return root, linalg.invert_lower(root), solved, linalg.log_det(root), *linalg.eigh(matrix)

    root, inverse, solved, log_det, values, vectors = map(np.asarray, factorise(signal, matrix))
    assert_allclose(root, np.linalg.cholesky(matrix), atol=1e-11)
    assert_allclose(inverse, np.linalg.inv(root), atol=1e-11)
    assert_allclose(adjoint(root) @ solved, signal, atol=1e-11)
    assert_allclose(log_det, np.linalg.slogdet(matrix)[1])
    assert_allclose(values, np.linalg.eigvalsh(matrix)[:, ::-1])
    assert_allclose(matrix @ vectors, vectors * values[:, None], atol=1e-10)


@pytest.mark.parametrize(
    "matrix",
    [
        [[0, 0], [0, 0]],
        [[3, 0], [0, 3]],
        [[1, 0], [0, 5]],
        [[1, 1j], [-1j, 1]],
        [[1e-200, 0], [0, 0]],
    ],
)
def test_two_by_two_eigenvectors_survive_degenerate_matrices(matrix):
    matrix = np.array(matrix, complex)
    values, vectors = map(np.asarray, jax.jit(linalg.eigh)(matrix))
    assert_allclose(adjoint(vectors) @ vectors, np.eye(2), atol=1e-14)
    assert_allclose(vectors * values @ adjoint(vectors), matrix, atol=1e-14)


@pytest.mark.parametrize(
    "sizes", [(3, 2, 5), (2, 9, 7), (7, 9, 5), (17, 18, 19), (3, 67, 40), (40, 67, 2)]
)
def test_products_match_numpy(sizes):
    left, right = gaussian(RNG, 2, *sizes[:2]), gaussian(RNG, 2, *sizes[1:])
    assert_allclose(jax.jit(linalg.matmul)(left, right), left @ right)
    assert_allclose(jax.jit(linalg.gram)(left), left @ adjoint(left), atol=1e-12)
    swapped = jax.jit(linalg.contract, static_argnums=0)("bij,bjk->kbi", left, right)
    assert_allclose(swapped, np.einsum("bij,bjk->kbi", left, right))


def test_eigh_in_groups_gives_the_librarys_values_and_derivatives(monkeypatch):
    monkeypatch.setattr(eigen, "_MOST_SCRATCH_NUMBERS", 4 * 1040)  # four matrices a call
    roots = oracle.gaussian(np.random.default_rng(0), 5, 3, 3, 3)

    def rebuilt(eigh, roots):
        values, vectors = eigh(roots @ linalg.adjoint(roots))
        return ((vectors * values[:, None] ** 0.5) @ linalg.adjoint(vectors))[:, 0, 1].real.sum()

    with jax.enable_x64():
        ours, theirs = (
            jax.jit(jax.vmap(jax.value_and_grad(functools.partial(rebuilt, eigh))))(roots)
            for eigh in (eigen.eigh_in_groups, jax.numpy.linalg.eigh)
        )
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)
