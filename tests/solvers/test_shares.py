"""Sharing the time among designs of known rates, against CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import oracle
import pytest

from jcran.optimisation.shares import best_shares
from jcran.optimisation.utilities import UTILITIES


@pytest.mark.parametrize("utility", ["log", "min"])
@pytest.mark.parametrize(("dtype", "rtol"), [("f8", 1e-6), ("f4", 1e-3)])
@pytest.mark.parametrize("shape", [(30, 5), (20, 60)])
def test_the_shares_are_optimal(utility, dtype, rtol, shape):
    rng = np.random.default_rng(0)
    rates = rng.exponential(1, shape) ** 3 * 10 ** rng.uniform(-2, 0, shape[1])
    rates[1], rates[2] = rates[0], 0
    weights = np.append(0, rng.uniform(0.5, 2, shape[1] - 1))

    shares = cp.Variable(len(rates), nonneg=True)
    served = shares @ rates[:, 1:]
    value = weights[1:] @ cp.log(served) if utility == "log" else cp.min(served / weights[1:])
    best = cp.Problem(cp.Maximize(value), [cp.sum(shares) == 1]).solve(cp.CLARABEL)
    with jax.enable_x64(dtype == "f8"):
        found = jax.jit(best_shares, static_argnums=0)(
            UTILITIES[utility], weights.astype(dtype), rates.astype(dtype), 0.0
        )
    shares, multipliers = map(np.asarray, found)
    assert (shares >= 0).all() and shares.sum() == pytest.approx(1)
    assert oracle.utility(utility, weights, shares @ rates) == pytest.approx(best, rel=rtol)
    # No design beats the schedule at its multipliers.
    assert (rates @ multipliers).max() <= (1 + 10 * rtol) * shares @ rates @ multipliers
