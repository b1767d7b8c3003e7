"""Time sharing among designs."""

import dataclasses

import jax
import kernels
import numpy as np
import oracle
import pytest
from helpers import NETWORK, run
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran import Scheduler, Scheme, Status, Study

CROWDED = (2, 6, 1, 2)


def assert_true_rates(problems, found, **scheme):
    """Every design is feasible, and the schedule's rates are theirs by `evaluate`."""
    designs = found.designs
    orders = {key: getattr(designs, key) for key in ("decoding_order", "decompression_order")}
    scored = jcran.evaluate(
        problems[:, None], designs.beamformers, designs.quantizers, **scheme, **orders
    )
    assert scored.feasible.all() and (found.shares >= 0).all()
    assert_allclose(found.shares.sum(-1), 1, rtol=1e-6)
    mean = (found.shares[..., None] * scored.rates).sum(-2)
    assert_allclose(found.rates, mean, rtol=0, atol=1e-3 if mean.dtype == "f4" else 1e-9)


def test_the_least_rate_with_sic_is_the_symmetric_capacity():
    problems = oracle.stacked(
        oracle.problem(seed, (2, 6, 2, 1), 10 * seed - 10, capacity=np.inf, weights=None)
        for seed in range(7)
    )
    best = np.array([oracle.symmetric_capacity(each) for each in problems])
    found = jcran.schedule(problems, "min", effort=0)
    assert_allclose(found.objective, best, rtol=1e-3)
    assert (found.status == Status.CONVERGED).all() and (found.gap <= 1e-3).all()
    assert_true_rates(problems, found)
    hasty = jcran.schedule(problems, "min", effort=0, max_iterations=0)
    assert (hasty.gap <= 1e-3).all() and (hasty.status == Status.OUT_OF_ITERATIONS).all()
    # Here each design is the best for its weights, so the gap is a bound.
    early = jcran.schedule(problems, "min", effort=0, rounds=12, gap=0)
    assert (early.status == Status.OUT_OF_ITERATIONS).any() and np.isfinite(early.gap).all()
    assert (early.objective * (1 + early.gap) >= best * (1 - 1e-6)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("utility", "compression", "dtype"), [("log", "wyner_ziv", "c16"), ("min", "single_user", "c8")]
)
def test_the_utility_never_falls_and_ends_far_above_one_design(utility, compression, dtype):
    problems = oracle.stacked(oracle.problem(seed, CROWDED, 25) for seed in range(3))
    problems = dataclasses.replace(problems, channel=problems.channel.astype(dtype))
    if utility == "min":  # their products underflow in float32
        problems = dataclasses.replace(problems, weights=problems.weights * [[1], [1e-20], [1e20]])
    scheme = {"compression": compression, "receiver": "mmse"}
    # So small a pool is soon full, and must then refuse some designs.
    found = jcran.schedule(problems, utility, designs=5, rounds=40, gap=0, history=True, **scheme)
    assert found.shares.shape == (3, 5) and found.designs.batch_shape == (3, 5)
    assert_true_rates(problems, found, **scheme)
    expected = [
        oracle.utility(utility, *pair) for pair in zip(problems.weights, found.rates, strict=True)
    ]
    assert_allclose(found.objective, expected, rtol=1e-5)
    assert_allclose(found.history[:, -1], expected, rtol=1e-5)
    rises = np.diff(found.history[:, 5:]) / abs(found.history[:, -1:])
    assert (rises > (-1e-4 if dtype == "c8" else -1e-7)).all()
    one = jcran.solve(problems, utility=utility, effort=0, **scheme)
    assert (found.objective > one.objective + 0.1 * abs(one.objective)).all()
    # The first round is the design of `solve`, and no later one ends below it.
    first = jcran.solve(problems, utility=utility, **scheme).objective
    assert_allclose(found.history[:, 0], first, rtol=1e-3 if dtype == "c8" else 1e-7)
    assert (found.history >= found.history[:, :1] - 1e-4 * abs(first[:, None])).all()


def test_it_begins_with_the_design_of_solve_and_never_falls():
    problems = kernels.MIN.drops(6, 25, capacity=2)
    one = kernels.MIN.solve(problems).objective
    for rounds in (12, 30):
        found = jcran.schedule(problems, **kernels.MIN.options, rounds=rounds, gap=0)
        assert found.history.shape == (6, rounds)
        assert_allclose(found.history[:, 0], one, rtol=1e-6)
        assert_allclose(found.history[:, -1], found.objective)
        assert (np.diff(found.history) > -1e-7).all() and (found.objective > 1.01 * one).any()
    assert_true_rates(problems, found, receiver="mmse")


def loudest_user_alone(problem):
    """In NumPy, so that it runs on the host."""
    beamformers = np.zeros(problem.design_shapes[0], complex)
    worth = problem.weights * np.log1p(abs(problem.channel[0, :, 0, 0]) ** 2)
    beamformers[worth.argmax()] = 1
    return beamformers, jcran.fill_links(problem, beamformers)


@pytest.mark.parametrize("utility", ["log", "min"])
def test_a_method_that_serves_one_user_gives_time_division(utility):
    gains, weights = np.array([3.0, 15, 255, 7, 0]), np.array([1.0, 2, 3, 0, 0])
    problem = jcran.Problem(np.sqrt(gains)[None, :, None, None], 1, 1, 60, weights)
    found = jcran.schedule(problem, utility, method=loudest_user_alone)
    alone = np.log2(1 + gains)
    times = weights if utility == "log" else weights / np.maximum(alone, 1)
    assert_allclose(found.rates, alone * times / times.sum(), atol=1e-6)


def test_a_user_without_a_channel_takes_nothing_from_the_others():
    problem = jcran.Problem(np.sqrt([3.0, 0, 15])[None, :, None, None], 1, 1, 60)
    found = jcran.schedule(problem, "log", method=loudest_user_alone)
    assert_allclose(found.rates, [1, 0, 2], atol=1e-6)
    assert found.objective == -np.inf and found.status == Status.CONVERGED


def test_one_failed_design_fails_the_drop():
    def sometimes(problem):
        return loudest_user_alone(problem) if problem.weights.std() < 1e-9 else None

    problem = jcran.Problem(np.sqrt([3.0, 7, 15])[None, :, None, None], 1, 1, 60)
    found = jcran.schedule(problem, method=sometimes)
    assert found.status == Status.FAILED and found.rounds == 2
    assert np.isnan(found.rates).all() and np.isnan(found.objective)


@pytest.mark.slow
def test_a_start_is_the_first_design_and_the_sum_rate_needs_no_other():
    problem = oracle.problem(0, CROWDED)
    start = jcran.solve(problem, utility="min", effort=0, max_iterations=1)
    one = jcran.solve(problem, utility="min", start=start)
    assert one.objective > 1.05 * start.objective
    assert_allclose(jcran.schedule(problem, "min", start=start, rounds=1).rates, one.rates)
    both = jcran.schedule(problem, "min", start=start, rounds=2)
    assert_allclose(both.designs.rates[:2], [start.rates, one.rates])
    assert both.objective >= one.objective * (1 - 1e-9)
    found = jcran.schedule(problem, "sum")
    assert found.shares.tolist() == [1]
    assert found.objective == pytest.approx(jcran.solve(problem).objective)


@pytest.mark.slow
def test_it_works_under_jit_and_vmap_and_refuses_a_derivative():
    problems = oracle.stacked(oracle.problem(seed, (2, 3, 1, 1)) for seed in range(2))

    def objective(problem, rounds=20):
        return jcran.schedule(problem, method="separate", rounds=rounds).objective

    with jax.enable_x64():
        mapped = jax.jit(jax.vmap(objective, (0, None)))(problems, 20)
        with pytest.raises(ValueError, match="schedule has no derivative"):
            jax.jit(jax.grad(objective)).trace(problems[0])
    assert_allclose(mapped, objective(problems), rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"utility": "max"}, "utility must be one of sum, log, min"),
        ({"designs": 0}, "designs must be a whole number from 1"),
        ({"rounds": 0}, "rounds must be a whole number from 1"),
        ({"gap": -1}, "gap must be finite, and zero or more"),
        ({"receiver": "zf"}, "receiver must be one of"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        jcran.schedule(oracle.problem(0), **options)


@pytest.mark.slow
def test_a_study_stores_the_schedules_of_its_drops(tmp_path):
    tiny = ["scenario.sites=7", "scenario.cooperating_sites=1", "receiver=sic", "drops=2"]
    keys = ["scheduler=time_shared", "fronthaul_mbps=60", "save_designs=true", "hydra.run.dir=run"]
    assert "warning" not in run(tmp_path, *tiny, *keys).stdout
    case = jcran.load_results(tmp_path / "run").sel(
        scheme="sca/single_user/sic/log", fronthaul_mbps=60
    )
    problems = jcran.draw_problem(NETWORK, 60, 2)
    design = (case[name].values @ [1, 1j] for name in ("beamformers", "quantizers"))
    scored = jcran.evaluate(problems[:, None], *design, decoding_order=case.decoding_order.values)
    shares = case.share.values[..., None]
    assert scored.feasible.all()
    assert_allclose(case.rate_mbps, 10 * (shares * scored.rates).sum(1), atol=1e-6)
    assert_allclose(case.load_mbps, 10 * (shares * scored.fronthaul).sum(1), atol=1e-6)
    assert_array_equal(case.status == Status.CONVERGED, case.gap <= 1e-3)
    one = jcran.solve(problems, utility="log")
    assert (np.log(case.rate_mbps / 10).sum("user") >= one.objective - 1e-7).all()
    slots = jcran.simulate(
        Study(NETWORK, Scheme(), 60, scheduler=Scheduler("proportional_fair"), drops=2)
    )
    assert (np.log(case.rate_mbps).sum("user") > np.log(slots.rate_mbps).sum("user")).all()


@pytest.mark.slow
def test_a_study_warns_that_sharing_cannot_raise_the_sum_rate():
    study = Study(NETWORK, Scheme("separate"), scheduler=Scheduler("time_shared"), drops=1)
    with pytest.warns(jcran.InputWarning, match="utility is sum, which time sharing cannot raise"):
        jcran.simulate(study)
