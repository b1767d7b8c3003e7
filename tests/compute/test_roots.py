"""Square roots in float32, against NumPy in float64, at each size that takes another way."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import adjoint, gaussian

from jcran.compute import roots


def at_90_db(rows, columns):
    """Half of the directions are strong, and the others hold little but the noise."""
    rng = np.random.default_rng(rows)
    signal = gaussian(rng, rows, columns)
    signal[:, : rows // 2] *= 3e4
    return signal.astype(np.complex64)


@pytest.mark.parametrize(("rows", "columns"), [(1, 5), (2, 300), (4, 2), (6, 300), (140, 70)])
def test_the_root_keeps_the_weak_directions_at_90_db(rows, columns):
    signal = at_90_db(rows, columns)
    root = np.asarray(jax.jit(roots.covariance_root)(signal), complex)
    exact = np.linalg.qr(adjoint(np.hstack([signal, np.eye(rows)])), mode="r")
    assert (np.triu(root, 1) == 0).all()
    assert_allclose(np.diag(root), abs(np.diag(exact)), rtol=1e-2)


@pytest.mark.parametrize(("rows", "columns"), [(2, 9), (4, 4), (4, 260), (40, 40)])
def test_the_rotation_parts_strong_and_weak_rows(rows, columns):
    signal = at_90_db(rows, columns)
    rotation = np.asarray(jax.jit(roots.orthogonalising_rotation)(signal), complex)
    assert_allclose(rotation @ adjoint(rotation), np.eye(rows), atol=1e-5)
    values = np.linalg.svd(signal.astype(complex), compute_uv=False)
    assert_allclose(np.linalg.norm(rotation @ signal, axis=1), values, rtol=1e-2, atol=0.1)


@pytest.mark.parametrize(("rows", "columns"), [(2, 5), (5, 9), (5, 140)])
def test_the_derivative_is_that_of_cholesky(rows, columns):
    signal, move = gaussian(np.random.default_rng(0), 2, rows, columns)
    with jax.enable_x64():
        slope = jax.jit(lambda x, dx: jax.jvp(roots.triangular_root, (x,), (dx,))[1])(signal, move)
    up, down = (np.linalg.cholesky(x @ adjoint(x)) for x in signal + [[[1e-6]], [[-1e-6]]] * move)
    assert_allclose(slope, (up - down) / 2e-6, atol=1e-7)
