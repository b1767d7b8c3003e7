"""The downlink, against closed forms, the textbook formulas in NumPy, and CVXPY."""

import dataclasses
import doctest

import jax
import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose

import jcran
from benchmarks import downlink as bridge
from jcran import downlink

SHAPE = L, K, N, M = 3, 4, 2, 2


def drops(count, snr_db=15.0, **changes):
    rng = np.random.default_rng(0)
    values = dict(channel=oracle.gaussian(rng, count, *SHAPE), capacity=[3.0, 6.0, 4.0])
    values |= dict(power=10 ** (snr_db / 10) * np.array([1, 2, 0.5]), noise=[1, 2, 1, 0.5])
    return downlink.Problem(**values | dict(weights=[1, 2, 1, 1.5]) | changes)


def log2det(matrix):
    return np.linalg.slogdet(matrix)[1] / np.log(2)


def textbook(problem, precoders, noise, order):
    """One drop's rates, loads and powers."""
    heard = problem.channel.astype(complex).transpose(1, 3, 0, 2).reshape(K, M, -1).conj()
    columns = precoders.astype(complex).swapaxes(0, 1).reshape(K, L * N, -1)
    own = columns @ columns.conj().swapaxes(1, 2)
    sent, rows = own.sum(0) + noise, np.arange(L * N).reshape(L, N)

    def entropy(covariance):
        return log2det(
            np.eye(M)
            + heard @ covariance @ heard.conj().swapaxes(1, 2) / problem.noise[:, None, None]
        )

    def block(matrix, stations):
        return matrix[np.ix_(rows[stations].ravel(), rows[stations].ravel())]

    others = [own[np.arange(K) != k].sum(0) + noise for k in range(K)]
    joint = np.diff([log2det(block(noise, order[:count])) for count in range(L + 1)])
    loads = [log2det(block(sent, [each])) for each in range(L)] - joint[np.argsort(order)]
    return entropy(sent) - entropy(np.array(others)), loads, np.diag(sent).real.reshape(L, N).sum(1)


def assert_true_and_feasible(problem, found, atol=1e-5):
    assert (found.status != jcran.Status.FAILED).all()
    scored = downlink.evaluate(
        problem,
        found.precoders,
        found.quantization_noise,
        compression_order=found.compression_order,
    )
    assert_allclose(scored.rates, found.rates, atol=10 * atol)
    assert (scored.fronthaul <= problem.capacity + 10 * atol).all() and (
        scored.feasible.all() or atol > 1e-5
    )
    for drop, own in zip(problem, found, strict=True):
        if drop.power.all():
            rates, loads, power = textbook(
                drop, own.precoders, own.quantization_noise, own.compression_order
            )
            assert_allclose(own.rates, rates, atol=10 * atol)
            assert_allclose(own.fronthaul, loads, atol=100 * atol)
            assert_allclose(own.power, power, rtol=atol, atol=1e-30)
            assert (power <= drop.power * (1 + atol)).all()


def hard_drops(dtype):
    usual, parts = drops(1), []
    for snr_db in (-30, 0, 30, 60, 90):
        parts += [drops(1, snr_db), drops(1, snr_db, capacity=[np.inf, 40, 1e-3])]
    twins, unheard = (
        usual.channel[:, [0, 0, 0]],
        usual.channel * np.array([1, 0, 1, 1])[None, None, :, None, None],
    )
    changes = [dict(capacity=[0, 6, 0]), dict(capacity=0), dict(power=[0, 10, 10]), dict(power=0)]
    changes += [
        dict(weights=[0, 1, 0, 1]),
        dict(weights=0),
        dict(channel=twins),
        dict(channel=unheard),
    ]
    changes += [dict(channel=0 * twins), dict(channel=usual.channel[:, :, [0, 0, 0, 0]])]
    parts += [dataclasses.replace(usual, **each) for each in changes]
    parts += [drops(1, 90, capacity=[0, 40, 40])]
    problem = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    return dataclasses.replace(problem, channel=problem.channel.astype(dtype))


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("c16", {"compression": "multivariate"}),
        slow("c8", {"compression": "multivariate"}),
        slow("c16", {"compression": "multivariate", "utility": "min"}),
        slow("c8", {"utility": "log"}),
        slow("c16", {"method": "rzf"}),
        slow("c8", {"method": "mr"}),
    ],
    ids=str,
)
def test_hard_inputs_give_feasible_designs_whose_rates_are_true(dtype, options):
    problem = hard_drops(dtype)
    found = downlink.solve(problem, **options)
    assert_true_and_feasible(problem, found, 1e-5 if dtype == "c16" else 1e-3)
    assert (np.diff(found.rates[:10:2].sum(1)[:3]) > 0).all() and not found.rates[
        [11, 13, 18]
    ].any()


def test_one_user_gets_the_closed_forms():
    """With unlimited links, each BS sends at full power along its channel, all in phase."""
    problem = drops(4, capacity=np.inf, weights=[1, 0, 0, 0])
    problem = dataclasses.replace(problem, channel=problem.channel * np.array([[[[[1, 0]]]]]))
    amplitude = (
        np.sqrt(problem.power) * np.linalg.norm(problem.channel[:, :, 0], axis=(2, 3))
    ).sum(1)
    assert_allclose(
        downlink.solve(problem, "multivariate").objective, np.log2(1 + amplitude**2), rtol=1e-6
    )
    one_link = dataclasses.replace(problem, capacity=[3, 0, 0])
    snr = problem.power[:, 0] * np.linalg.norm(problem.channel[:, 0, 0], axis=(1, 2)) ** 2
    found = downlink.solve(one_link, "multivariate", tolerance=1e-9)
    assert_allclose(found.objective, np.log2((1 + snr) / (1 + snr / 2**3)), rtol=1e-4)


def test_multivariate_beats_independent_which_beats_the_references():
    problem = drops(16)
    both, alone = (downlink.solve(problem, each) for each in ("multivariate", "independent"))
    rzf, mr = (downlink.solve(problem, method=each).objective for each in ("rzf", "mr"))
    assert (both.objective > alone.objective).all() and (
        alone.objective > np.maximum(rzf, mr)
    ).all()
    assert rzf.mean() > mr.mean()
    assert_true_and_feasible(problem, alone)
    for found, feasible in ((both, False), (alone, True)):
        scored = downlink.evaluate(
            problem, found.precoders, found.quantization_noise, "independent"
        )
        assert (scored.feasible == feasible).all()
    wider = [
        downlink.solve(
            dataclasses.replace(problem, capacity=[3, 6 + step, 4]),
            tolerance=1e-10,
            max_iterations=5000,
        )
        for step in (-0.02, 0, 0.02)
    ]
    slopes = (wider[2].objective - wider[0].objective) / 0.04
    assert np.median(abs(slopes / wider[1].prices[:, 1] - 1)) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("correlated", "utility"), [(True, "sum"), (False, "sum"), (True, "min"), (False, "log")]
)
@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # The comparison says how.
def test_the_convex_step_is_that_of_cvxpy(correlated, utility):
    problem = bridge.in_unit_powers(drops(1, 5))[0]
    start = downlink.fill_links(problem, problem.channel[..., :1])
    with jax.enable_x64():
        precoders, noise, objectives = jax.device_get(
            bridge.plain_steps(problem, start, 2, correlated, utility)
        )
    design, model = bridge.peer_step(
        problem, (precoders[0], noise[0]), correlated=correlated, utility=utility
    )
    assert_allclose(design[0], precoders[1], atol=2e-4)
    assert_allclose(design[1], noise[1], atol=2e-4)
    before = textbook(problem, precoders[0], noise[0], np.arange(L))
    assert objectives[1] > objectives[0] and (before[1] <= problem.capacity + 1e-6).all()
    assert model.value == pytest.approx(
        surrogate(problem, (precoders[0], noise[0]), (precoders[1], noise[1]), utility), rel=1e-6
    )


def surrogate(problem, at, design, utility):
    """The utility of the WMMSE bounds, in nats."""
    heard = problem.channel.transpose(1, 3, 0, 2).reshape(K, M, -1).conj()

    def received(precoders, noise):
        columns = precoders[..., 0].swapaxes(1, 2).reshape(-1, K)
        sent = columns @ columns.conj().T + noise
        return np.einsum("kmr,rk->km", heard, columns), np.eye(
            M
        ) + heard @ sent @ heard.conj().swapaxes(1, 2)

    (own, total), (new_own, new_total) = received(*at), received(*design)
    filters = np.linalg.solve(total, own[..., None])[..., 0]
    error = 1 - (filters.conj() * own).real.sum(1)
    new = (
        1
        + np.einsum("km,kmn,kn->k", filters.conj(), new_total, filters).real
        - 2 * (filters.conj() * new_own).real.sum(1)
    )
    rates, weights = 1 - np.log(error) - new / error, problem.weights
    return {"sum": weights @ rates, "log": weights @ np.log(rates), "min": min(rates / weights)}[
        utility
    ]


def test_without_cooperation_each_user_has_one_bs_and_no_link_is_over():
    problem = drops(8, capacity=[1.0, 20, 0])
    found = downlink.solve(problem, method="baseline")
    serves = found.precoders.any((3, 4))
    assert (
        (serves.sum(1) == 1).all() and not serves[:, 2].any() and not found.quantization_root.any()
    )
    assert_allclose(found.fronthaul, (serves * found.rates[:, None]).sum(2), atol=1e-12)
    on_air = downlink.evaluate(problem, found.precoders, found.quantization_noise).rates
    share = np.minimum(problem.capacity / np.maximum((serves * on_air[:, None]).sum(2), 1e-9), 1)
    assert_allclose(found.rates, on_air * (serves * share[..., None]).sum(1))
    assert share[:, 0].min() < 1


@pytest.mark.slow
def test_one_bs_of_one_antenna_has_nothing_to_correlate():
    problem = downlink.Problem(np.ones((1, 1, 1, 1)), power=15, noise=1, capacity=2)
    assert downlink.solve(problem, "multivariate").objective == pytest.approx(np.log2(16 / 4.75))


@pytest.mark.slow
def test_two_streams_gain_and_jit_changes_nothing():
    problem = drops(4, 25, capacity=20, weights=[1, 0, 0, 0])
    one, two = (downlink.solve(dataclasses.replace(problem, streams=d)) for d in (1, 2))
    assert_true_and_feasible(problem := dataclasses.replace(problem, streams=2), two)
    assert (two.objective > 1.5 * one.objective).all()
    with jax.enable_x64():
        assert_allclose(
            jax.jit(jax.vmap(downlink.solve))(problem).objective, two.objective, rtol=1e-4
        )
        slope = jax.grad(
            lambda a: downlink.evaluate(
                problem, a * two.precoders, two.quantization_noise
            ).rates.sum()
        )(1.0)
        assert slope > 0
    (examples,) = doctest.DocTestFinder().find(downlink.solve)
    assert doctest.DocTestRunner().run(examples).failed == 0


def test_bad_input_is_named():
    problem = drops(1)
    for call, text in (
        (lambda: drops(1, noise=0), "noise must be positive"),
        (lambda: drops(1, power=np.ones(K)), r"power must have shape \[..., L\]"),
        (lambda: drops(1, capacity=-1), "capacity must be zero or more"),
        (lambda: downlink.solve(problem, "wyner_ziv"), "one of independent, multivariate"),
        (lambda: downlink.solve(problem, method="lbfgs"), "one of sca, rzf, mr, baseline"),
        (lambda: downlink.solve(problem, compression_order=[0, 0, 1]), "permutation"),
        (lambda: downlink.solve(oracle.problem(0)), "must be a jcran.downlink.Problem"),
        (lambda: jcran.solve(problem), "must be a jcran.Problem"),
        (lambda: jcran.solve(oracle.problem(0), "rzf"), "is for the downlink"),
        (lambda: downlink.evaluate(problem, problem.channel[..., :1], -np.eye(6)), "semidefinite"),
    ):
        with pytest.raises(ValueError, match=text):
            call()
