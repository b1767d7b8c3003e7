import numpy as np
import oracle
import pytest

import jcran


def spoiled(name, index, value):
    array = oracle.arguments(0)[name]
    array[index] = value
    return {name: array}


def error_with(matrix):
    error = np.zeros((3, 4, 2, 2))
    error[2, 1] = matrix
    return {"channel_error": error}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (spoiled("channel", (2, 1, 0, 1), np.nan), r"channel\[2, 1, 0, 1\] is \(nan"),
        (spoiled("channel", (0, 3, 1, 0), np.inf), r"channel\[0, 3, 1, 0\] is \(inf"),
        ({"channel": np.ones((3, 4, 2))}, r"channel must have shape \[..., L, K, N, M\]"),
        ({"channel": np.ones((0, 3, 4, 2, 2))}, "not be empty"),
        ({"channel": "h.npy"}, "channel must hold numbers"),
        ({"channel": [[1], [1, 2]]}, "regular array"),
        ({"channel": np.ones((1, 1, 4097, 1))}, "BS antennas must be from 1 to 4096"),
        (spoiled("power", 1, -1), r"power\[1\] is -1"),
        ({"power": np.inf}, "power must be finite"),
        ({"power": np.ones(3)}, r"power must have shape \[..., K\] = \[..., 4\], not \[3\]"),
        (spoiled("weights", 0, -2), r"weights\[0\] is -2"),
        (spoiled("capacity", 2, np.nan), r"capacity\[2\] is nan"),
        ({"capacity": -1}, "capacity must be zero or more"),
        ({"total_capacity": -1}, "total_capacity must be zero or more"),
        ({"noise": 0}, "noise must be positive"),
        (spoiled("noise", 1, [[1, 2], [2, 1]]), r"positive definite, but noise\[1\] is not"),
        (spoiled("noise", 2, [[2, 1], [0, 2]]), r"Hermitian .* noise\[2\]"),
        ({"noise": np.ones(3)}, "noise must have shape"),
        ({"channel_error": -1}, "channel_error must be finite, and zero or more"),
        ({"channel_error": np.ones((3, 4))}, r"channel_error must have shape \[..., L, K, N, N\]"),
        (error_with([[1, 2], [2, 1]]), r"semidefinite, but channel_error\[2, 1\] is not"),
        (error_with([[2, 1], [0, 2]]), r"Hermitian .* channel_error\[2, 1\]"),
        (error_with(np.nan), r"channel_error\[2, 1\] is not"),
        ({"streams": 3}, "streams is 3, but a user has only 2"),
        ({"streams": 1.5}, "streams must be a whole number"),
        ({"clusters": np.ones((3, 4), bool)}, "clusters must have shape"),
        ({"clusters": np.full((4, 3), 2)}, "true or false"),
        ({"power": np.ones((2, 4)), "weights": np.ones((5, 4))}, r"power \[2\], weights \[5\]"),
    ],
)
def test_bad_problem_is_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        oracle.problem(0, **changes)


OVERLAPPING = {"clusters": [[1, 1, 0], [0, 1, 1], [1, 1, 0], [0, 0, 1]]}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"method": "cvx"}, "sca, sca_plain, separate, lbfgs, baseline, .* not 'cvx'"),
        ({}, {"receiver": "zf"}, "mmse, sic"),
        ({}, {"compression": "wz"}, "single_user, wyner_ziv"),
        ({}, {"max_iterations": -1}, "max_iterations"),
        ({}, {"effort": -1}, "effort must be a whole number"),
        ({}, {"effort": 1.5}, "effort must be a whole number"),
        ({}, {"tolerance": np.nan}, "tolerance"),
        ({}, {"rho": 1}, "rho belongs to method sca_plain"),
        ({}, {"decompression_order": [0, 1, 1]}, "permutation"),
        ({}, {"method": "lbfgs", "compression": "wyner_ziv_pooled"}, "lbfgs"),
        ({}, {"coordination": "local"}, "needs clusters"),
        ({"total_capacity": 5}, {"method": "separate"}, "shared budget"),
        (OVERLAPPING, {"receiver": "sic"}, "overlapping clusters"),
        (OVERLAPPING, {"receiver": "mmse", "compression": "wyner_ziv"}, "overlapping clusters"),
    ],
)
def test_bad_options_are_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        jcran.solve(oracle.problem(0, **changes), **options)
