"""Every way of adding up the leakage, against the sum over pairs of users in NumPy."""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jcran
from jcran.model.whitening import Orders, whiten
from jcran.solvers.leakage import leakage

# Clusters of two BSs, and of one, in a network so large that their rows are gathered.
SPARSE = (np.arange(24)[None] - 3 * np.arange(9)[:, None]) % 24 < 1 + np.arange(9)[:, None] % 2


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.parametrize(
    ("receiver", "stations", "users", "clusters"),
    [("mmse", 3, 5, None), ("mmse", 3, 70, None), ("sic", 3, 70, None), ("mmse", 24, 9, SPARSE)],
    ids=["few", "many", "sic", "sparse"],
)
def test_leakage_is_the_sum_over_disturbed_users(receiver, stations, users, clusters, square_root):
    scheme = jcran.Scheme(receiver=receiver)
    problem = oracle.problem(0, (stations, users, 2, 2), streams=2, clusters=clusters)
    filters = oracle.gaussian(np.random.default_rng(1), stations, 2, users, 2)

    @jax.jit
    def run(problem, filters):
        white, _ = whiten(problem, scheme.model, Orders())
        filters *= white.membership.T[:, None, :, None]
        return white, filters, leakage(white.replace(square_root=square_root), filters)

    with jax.enable_x64():
        white, filters, leaked = jax.tree.map(np.asarray, run(problem, filters))
    passed = np.einsum("lnjd,lnmk->jkdm", filters.conj(), white.channel)
    disturbed = ~np.eye(users, dtype=bool) if receiver == "mmse" else ~np.tri(users, dtype=bool)
    expected = np.einsum("j,jk,jkdm,jkdn->kmn", white.weights, disturbed, passed.conj(), passed)
    assert_allclose(leaked, expected, rtol=0, atol=1e-10 * abs(expected).max())
