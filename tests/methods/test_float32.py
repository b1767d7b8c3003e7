"""Single precision with many users: true rates, designs as good, and nothing of size K x K."""

from functools import partial

import jax
import numpy as np
import oracle
import pytest
from helpers import shapes_in

import jcran
from jcran.compute.execution import cast
from jcran.model.whitening import Orders, whiten
from jcran.solvers import sca
from jcran.solvers.start import initial_design
from jcran.solvers.stopping import Stopping

SCHEMES = [("single_user", "sic"), ("wyner_ziv", "mmse")]


def problem_in(dtype, users, snr_db=15, **changes):
    values = oracle.arguments(0, (3, users, 2, 2), snr_db) | changes
    return jcran.Problem(**values | {"channel": values["channel"].astype(dtype)})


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


@pytest.mark.parametrize(("loss", "refused"), [(3e-6, False), (1e-4, True)])
def test_a_loss_within_rounding_is_neither_kept_nor_gone_back_from(loss, refused):
    scheme = jcran.Scheme()
    problem = jax.tree.map(lambda leaf: cast(np.asarray(leaf), False), problem_in("c8", 4))
    white, _ = whiten(problem, Orders(), scheme.receiver_row, scheme.compression_row)
    data, step = sca.Data(white, Stopping(9, 0.0), None), jax.jit(partial(sca.step, sca.Rules()))
    fresh = sca.init(data, initial_design(white))
    higher = step(data, fresh).progress.objective * (1 + loss)
    after = step(data, fresh._replace(progress=fresh.progress._replace(objective=higher, streak=1)))
    assert after.progress.objective == higher
    assert after.refused == refused
