"""`solve` and `schedule` say what a quantizer needs when no link holds its fewest bits."""

import warnings

import numpy as np
import pytest

import jcran
from jcran.api import kernels


@pytest.mark.parametrize("function", ["solve", "schedule"])
@pytest.mark.parametrize(
    ("capacity", "total", "keys", "needs"),
    [
        (7.9, None, {"quantizer": "uniform", "transform": "per_antenna"}, "needs 8 bits"),
        ([[6, 6], [5, 5]], None, {"quantizer": "bfp", "max_dimensions": 2}, "needs 5.333 bits"),
        (np.inf, 1.5, {"quantizer": "lloyd_max"}, "needs 2 bits"),
        (32 / 3, None, {"quantizer": "bfp"}, None),
        ([[1, 2], [0, 0]], None, {"quantizer": "uniform"}, None),
    ],
)
def test_the_need_is_named(monkeypatch, function, capacity, total, keys, needs):
    def unsolved(*arguments):
        raise InterruptedError

    monkeypatch.setattr(kernels, function, unsolved)
    problem = jcran.Problem(np.ones((2, 2, 1, 4, 1)), 1, 1, capacity, total_capacity=total)
    with (
        warnings.catch_warnings(record=True, action="always") as given,
        pytest.raises(InterruptedError),
    ):
        getattr(jcran, function)(problem, **keys)
    assert [needs in str(each.message) for each in given] == [True] * bool(needs)
    assert all(each.filename == __file__ for each in given)
