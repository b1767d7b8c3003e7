"""Valid but extreme problems, drawn by Hypothesis from a fixed seed."""

from types import SimpleNamespace

import jax
import kernels
import numpy as np
import oracle
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernels import Kernel, embedded, slow

import jcran

ODDITIES = [
    "dead_link",
    "unlimited_link",
    "no_power",
    "no_weight",
    "no_channel",
    "deaf_station",
    "twins",
]


@st.composite
def hard_arguments(draw, shape):
    values = oracle.arguments(
        draw(st.integers(0, 1000)), shape, draw(st.sampled_from([-40, -10, 20, 60, 90]))
    )
    values["capacity"] = np.array(
        [draw(st.sampled_from([0.01, 0.3, 4, 25, 200.0])) for _ in range(shape[0])], float
    )
    for oddity in draw(st.lists(st.sampled_from(ODDITIES), max_size=3)):
        station, user = draw(st.integers(0, shape[0] - 1)), draw(st.integers(0, shape[1] - 1))
        if oddity == "twins":
            values["channel"][:, 0] = values["channel"][:, -1]
            values["power"][0], values["weights"][0] = values["power"][-1], values["weights"][-1]
            continue
        name, index = {
            "no_power": ("power", user),
            "no_weight": ("weights", user),
            "no_channel": ("channel", (slice(None), user)),
            "deaf_station": ("channel", station),
        }.get(oddity, ("capacity", station))
        values[name][index] = np.inf if oddity == "unlimited_link" else 0
    return values


OTHERS = [
    Kernel({"method": method, "compression": compression, "receiver": receiver})
    for method in ("sca_plain", "separate", "lbfgs")
    for compression, receiver in (("single_user", "mmse"), ("wyner_ziv", "sic"))
]
OTHERS += [
    Kernel({"method": method}, (1, 1, 4, 3), {"streams": 2})
    for method in ("sca", "sca_plain", "separate", "lbfgs")
]
OTHERS += [Kernel({"receiver": "mmse"}, dtype="c8"), kernels.WYNER_ZIV_LINEAR.but(effort=1)]


@pytest.mark.parametrize("kernel", [*kernels.COVER, *map(slow, OTHERS)], ids=str)
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_answers_are_finite_feasible_and_true(kernel, data):
    values = data.draw(hard_arguments(kernel.shape))
    if kernel.error_share is not None:
        gain = (abs(values["channel"]) ** 2).mean((2, 3), keepdims=True)
        values["channel_error"] = kernel.error_share * gain * np.eye(2)
    problem = kernel.problem(0, **values)
    solution = kernel.solve(problem, max_iterations=60)
    kernel.assert_feasible(problem, solution, atol=1e-4)
    assert np.isfinite(solution.prices).all()
    silent = (problem.power == 0) | ~problem.channel.any((0, 2, 3))
    assert (solution.rates[silent] < 1e-12).all()
    if kernel is not kernels.POOLED:
        assert not solution.quantizers[problem.capacity == 0].any()


@pytest.mark.parametrize("receiver", [slow("mmse"), "sic"])
@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(values=hard_arguments((3, 4, 2, 2)))
def test_the_baseline_is_finite_feasible_and_true(receiver, values):
    problem = jcran.Problem(**values, clusters=np.eye(3, dtype=bool)[[0, 1, 2, 0]])
    solution = jcran.solve(problem, "baseline", receiver=receiver, max_iterations=60, effort=0)
    oracle.assert_feasible_baseline(problem, solution, receiver, atol=1e-4)
    assert np.isfinite(solution.prices).all()


@pytest.mark.parametrize(
    ("kernel", "atol"), [(kernels.LBFGS, 2e-5), (kernels.FLOAT32, 4e-3)], ids=str
)
def test_rates_belong_to_the_design_when_one_link_carries_90_db(kernel, atol):
    """Here L-BFGS drives the dimensions of a quantizer far apart, and float32 is at its limit."""
    problems = kernel.drops(200, 90, capacity=[0.3, 0.01, 200])
    for problem, solution in zip(problems, kernel.solve(problems, max_iterations=60), strict=True):
        oracle.assert_feasible(problem, solution, *kernel.model, atol)


def test_a_quantizer_with_nearly_parallel_rows_is_scored_truly_at_high_sinr():
    """Its rows are 140 dB from orthogonal, and one user is 80 dB above all the others."""
    for seed in range(30):
        problem, rng = oracle.problem(seed, snr_db=80), np.random.default_rng(seed)
        left, right = np.linalg.qr(oracle.gaussian(rng, 2, 3, 2, 2))[0]
        quantizers = left * [1e9, 1e2] @ right @ np.linalg.inv(np.linalg.cholesky(problem.noise))
        beamformers = 0.1 * oracle.gaussian(rng, 4, 2, 1) * np.array([[[1]], *[[[1e-4]]] * 3])
        scored = jcran.evaluate(problem, beamformers, quantizers, receiver="mmse")
        design = SimpleNamespace(**vars(scored), beamformers=beamformers, quantizers=quantizers)
        rates, _ = oracle.score(problem, design, receiver="mmse")
        np.testing.assert_allclose(scored.rates, rates, rtol=0, atol=1e-5)


@pytest.mark.parametrize(("dtype", "snr_db"), [("c16", 145), slow("c8", 125)])
def test_a_drop_fails_where_rounding_would_falsify_its_rates(dtype, snr_db):
    values = oracle.arguments(0, snr_db=snr_db) | {"capacity": [[6.0] * 3, [200] * 3]}
    problem = jcran.Problem(**values | {"channel": values["channel"].astype(dtype)})
    solution = jcran.solve(problem, receiver="mmse", max_iterations=5)
    assert solution.status[1] == jcran.Status.FAILED and np.isnan(solution.rates[1]).all()
    # Narrow links forward little of that SNR, so the same channel is then no trouble.
    first = jax.tree.map(lambda leaf: leaf[0], (problem, solution))
    oracle.assert_feasible(*first, receiver="mmse", atol=1e-3)


def test_a_drop_that_overflows_leaves_the_rest_of_its_batch_alone():
    values = oracle.arguments(0)
    channel = values["channel"] * np.array([1, 1e200, 1]).reshape(3, 1, 1, 1, 1)
    solution = jcran.solve(jcran.Problem(**values | {"channel": channel}))
    assert solution.status.tolist() == [0, jcran.Status.FAILED, 0]
    assert (solution.rates[::2] == jcran.solve(jcran.Problem(**values)).rates).all()


@pytest.mark.slow
def test_unlimited_pooled_links_do_not_overflow():
    problem = oracle.problem(0, (24, 2, 2, 2), capacity=np.inf)
    oracle.assert_feasible(
        problem, jcran.solve(problem, compression="wyner_ziv_pooled"), "wyner_ziv_pooled"
    )


@pytest.mark.parametrize("method", ["sca", slow("separate")])
def test_a_dead_link_is_the_same_as_no_station(method):
    values = oracle.arguments(0) | {"capacity": np.array([4.0, 6.0, 0.0]), "weights": None}
    if method == "separate":  # its beamformers ignore capacity, so the station must be deaf too
        values["channel"][2] = 0
    fewer = values | {name: values[name][:2] for name in ("channel", "noise", "capacity")}
    dead, absent = (
        jcran.solve(each, method, tolerance=1e-9).rates.sum()
        for each in (jcran.Problem(**values), embedded(jcran.Problem(**fewer)))
    )
    assert dead == pytest.approx(absent, rel=1e-5)


@pytest.mark.parametrize(
    "kernel", [kernels.SIC, kernels.PLAIN, slow(Kernel({"method": "lbfgs"}))], ids=str
)
def test_bss_that_hear_the_same_share_out_the_directions(kernel):
    """The reference is the same network, with the copies a thousandth apart."""
    rng = np.random.default_rng(0)
    channel = oracle.gaussian(rng, 6, 3, 4, 2, 2)
    channel[:, 1] = np.linalg.qr(oracle.gaussian(rng, 6, 1, 2, 2))[0] @ channel[:, 0]
    channel[:2, 1] = channel[:2, 0]
    channel[::2, 2] = channel[::2, 0]
    apart = channel + 1e-3 * oracle.gaussian(rng, *channel.shape)
    reference = jcran.solve(jcran.Problem(apart, 100, 1, 4)).objective
    assert (kernel.solve(jcran.Problem(channel, 100, 1, 4)).objective > 0.98 * reference).all()
