"""The predicted gain of an exchange, against the Lagrangian in NumPy before and after it."""

import itertools
import types

import jax
import numpy as np
import oracle
import pytest
from helpers import shapes_in
from kernels import slow
from numpy.testing import assert_allclose

import jcran
from jcran.model.whitened import Design
from jcran.model.whitening import Orders, whiten
from jcran.optimisation.ascent import Outcome
from jcran.solvers.search import exchanges, gains
from jcran.solvers.search.incumbent import best_sinr, incumbent

WORKING_SET, SILENT_IN_SET = np.array([0, 1, 3, 4, 6]), 3
DISJOINT = np.array([[1, 1, 0], [0, 0, 1]], bool)[[0, 1, 0, 0, 1, 1, 0]]
OVERLAPPING = ~np.eye(3, dtype=bool)[np.arange(7) % 3]


def whitened(problem, compression, receiver):
    scheme = jcran.Scheme(compression=compression, receiver=receiver)
    return whiten(problem, scheme.model, Orders())


def predicted_and_direct(problem, compression, receiver, design, places, entering, beams, double):
    @jax.jit
    def predict(problem, design, beams):
        white, scaling = whitened(problem, compression, receiver)
        now = incumbent(white, design, jax.numpy.asarray(WORKING_SET))
        swaps = gains.swap_gains(white, now, places, entering)
        gain = gains.gains(swaps, gains.strengths(swaps, beams))
        return gain * scaling.weight_unit, scaling.by_station(now.prices) * scaling.weight_unit

    with jax.enable_x64(double):
        predicted_nats, prices = map(np.asarray, predict(problem, design, beams))
    with jax.enable_x64():
        scaling = jax.jit(lambda problem: whitened(problem, compression, receiver)[1])(problem)

        def lagrangian_nats(beamformers):
            physical = scaling.to_physical(design._replace(beamformers=beamformers))
            solution = types.SimpleNamespace(
                **physical._asdict(),
                decoding_order=np.asarray(scaling.decoding_order),
                decompression_order=np.asarray(scaling.decompression_order),
            )
            rates, loads = oracle.score(problem, solution, compression, receiver)
            return (problem.weights @ rates - prices @ loads) * np.log(2)

        direct, before = [], lagrangian_nats(design.beamformers)
        for place, user, beam in zip(places, entering, beams.T, strict=True):
            after = design.beamformers.copy()
            after[WORKING_SET[place]] = 0
            after[user, :, 0] = beam
            direct.append(lagrangian_nats(after) - before)
    return predicted_nats, direct, prices


@pytest.mark.parametrize(
    ("compression", "receiver", "streams", "clusters", "double", "antennas"),
    [
        slow("single_user", "mmse", 1, None, True, 2),
        slow("single_user", "mmse", 1, None, False, 2),
        ("single_user", "mmse", 2, OVERLAPPING, True, 2),
        slow("wyner_ziv", "mmse", 2, None, True, 2),
        ("wyner_ziv", "sic", 2, DISJOINT, True, 2),
        slow("single_user", "mmse", 1, None, True, 10),
        slow("single_user", "mmse", 2, OVERLAPPING, True, 14),
    ],
    ids=["plain", "float32", "overlapping", "wyner_ziv", "disjoint", "few", "few_overlapping"],
)
def test_the_predicted_gain_is_that_of_the_lagrangian(
    compression, receiver, streams, clusters, double, antennas
):
    rng = np.random.default_rng(0)
    problem = oracle.problem(1, (3, 7, antennas, 2), streams=streams, clusters=clusters)
    served = np.setdiff1d(WORKING_SET, SILENT_IN_SET)
    beamformers = np.zeros((7, 2, streams), complex)
    beamformers[served] = 0.5 * oracle.gaussian(rng, len(served), 2, streams)
    design = Design(beamformers, oracle.gaussian(rng, 3, antennas, antennas) * (2 / antennas) ** 2)
    places, entering = np.array(
        [
            (place, user)
            for place, user in itertools.product(range(5), range(7))
            if user not in served or user == WORKING_SET[place]
        ]
    ).T
    beams = 0.6 * oracle.gaussian(rng, 2, len(places))

    predicted_nats, direct, prices = predicted_and_direct(
        problem, compression, receiver, design, places, entering, beams, double
    )
    assert prices.min() > 0.01 and min(direct) < -0.1 < 0.1 < max(direct)
    assert_allclose(predicted_nats, direct, rtol=0, atol=1e-9 if double else 1e-3)


@pytest.mark.parametrize(
    ("compression", "receiver", "clusters"),
    [("single_user", "mmse", OVERLAPPING), slow("wyner_ziv", "sic", DISJOINT)],
)
def test_with_estimation_error_it_is_exact_for_faint_users(compression, receiver, clusters):
    rng = np.random.default_rng(0)
    problem = jcran.Problem(**oracle.estimated(1, (3, 7, 2, 2), share=1, clusters=clusters))
    beamformers = np.zeros((7, 2, 1), complex)
    beamformers[WORKING_SET] = 0.5 * oracle.gaussian(rng, 5, 2, 1)
    beamformers[WORKING_SET[2]] *= 1e-3
    design = Design(beamformers, oracle.gaussian(rng, 3, 2, 2))
    places, entering = np.full(3, 2), np.array([2, 5, WORKING_SET[2]])
    beams = 1e-3 * oracle.gaussian(rng, 2, 3)
    predicted, direct, _ = predicted_and_direct(
        problem, compression, receiver, design, places, entering, beams, True
    )
    assert_allclose(predicted, direct, rtol=1e-3)


@pytest.mark.parametrize("clusters", [None, np.ones((3, 1), bool)], ids=["all", "clustered"])
def test_a_newcomer_is_held_back_by_its_own_error(clusters):
    """On one antenna, user 0 sends. Users 1 and 2 could take its place, or join it."""
    channel, error = np.array([100.0, 30, 30]), np.array([0, 50.0, 1e5])
    column = np.s_[None, :, None, None]
    problem = jcran.Problem(
        channel[column], 1, 1, np.inf, [1, 2, 3], clusters=clusters, channel_error=error[column]
    )

    @jax.jit
    def predict(problem, beamformers):
        white, users = whitened(problem, "single_user", "mmse")[0], jax.numpy.arange(2)
        design = Design(beamformers, white.identity_quantizers)
        now = incumbent(white := white.unquantized(), design, users)
        swaps = gains.swap_gains(white, now, np.array([0, 0]), np.array([1, 2]))
        return best_sinr(now), gains.gains(swaps, gains.strengths(swaps, np.ones((1, 2))))

    with jax.enable_x64():
        problem = jax.tree.map(lambda x: x + 0j if x.ndim > 2 else x, problem)
        sinr, gain = map(np.asarray, predict(problem, np.eye(3, 1, dtype=complex)[..., None]))
    assert_allclose(sinr[:, 1:], 900 / (np.array([[1], [1 + 1e4]]) + error[None, 1:]), rtol=1e-3)
    expected = np.array([2, 3]) * np.log1p(900 / (1 + error[1:])) - np.log1p(1e4)
    assert_allclose(3 * gain, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("compression", "receiver", "clustered", "double"),
    [("wyner_ziv", "mmse", False, False), ("wyner_ziv", "sic", True, True)],
)
def test_no_array_of_the_exchanges_grows_with_the_square_of_the_users(
    compression, receiver, clustered, double
):
    def propose(problem):
        white = whitened(problem, compression, receiver)[0]
        ones = jax.numpy.ones((len(white.weights), 2, 2), white.channel.dtype)
        current = Outcome(Design(ones, ones[:3]), 1.0, 0, True, None, white.weights, white.weights)
        return exchanges.propose(white, current, np.full((2, 2), exchanges.NO_USER))

    def largest(users):
        clusters = DISJOINT[np.arange(users) % 7] if clustered else None
        problem = oracle.problem(0, (3, users, 2, 2), clusters=clusters, streams=2)
        with jax.enable_x64(double):
            return max(map(np.prod, shapes_in(jax.make_jaxpr(propose)(problem).jaxpr)))

    assert largest(4006) / 2 == largest(2003) < 2003**2
