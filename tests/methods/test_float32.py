"""Single precision with many users: true rates, designs as good, and nothing of size K x K."""

import jax
import kernels
import numpy as np
import oracle
import pytest
from helpers import shapes_in
from kernels import slow

import jcran

SCHEMES = [("single_user", "sic"), slow("wyner_ziv", "mmse")]


def problem_in(dtype, users, snr_db=15, **changes):
    values = oracle.arguments(0, (3, users, 2, 2), snr_db) | changes
    return jcran.Problem(**values | {"channel": values["channel"].astype(dtype)})


@pytest.mark.slow
@pytest.mark.parametrize(("compression", "receiver"), SCHEMES)
@pytest.mark.parametrize("snr_db", [20, 60, 80])
def test_rates_are_true_and_designs_as_good_at_any_snr(compression, receiver, snr_db):
    """With 130 users a BS hears 15 dB more than the SNR."""
    problems = [problem_in(dtype, 130, snr_db, capacity=[4, 25, 200]) for dtype in ("c8", "c16")]
    single, double = (
        jcran.solve(each, "sca", compression, receiver, 60, effort=0, greedy_start=False)
        for each in problems
    )
    oracle.assert_feasible(problems[0], single, compression, receiver, atol=1e-2)
    assert single.objective > 0.97 * double.objective


@pytest.mark.parametrize(("compression", "receiver"), SCHEMES)
def test_no_array_grows_with_the_square_of_the_users(compression, receiver):
    program = jax.make_jaxpr(lambda p: jcran.solve(p, "sca", compression, receiver).rates)(
        problem_in("c8", 4200)
    )
    assert 4200 * 12 <= max(map(np.prod, shapes_in(program.jaxpr))) < 4200**2 / 10


@pytest.mark.parametrize("snr_db", [0, 30, 60])
def test_small_designs_are_as_good_as_in_float64(snr_db):
    single, double = (
        kernel.solve(kernel.drops(8, snr_db, capacity=[4, 12, 25]))
        for kernel in (kernels.FLOAT32, kernels.WYNER_ZIV)
    )
    assert not single.status.any() and single.rates.dtype == np.float32
    assert single.objective.mean() == pytest.approx(double.objective.mean(), rel=2e-3)
