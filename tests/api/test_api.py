import dataclasses
import subprocess
import sys

import jax
import kernels
import numpy as np
import oracle
import pytest
import toy_methods
from kernels import Kernel
from numpy.testing import assert_allclose, assert_array_equal

import jcran


def stacked(seeds, shape=(3, 4, 2, 2)):
    each = [oracle.arguments(seed, shape) for seed in seeds]
    return {key: np.stack([one[key] for one in each]) for key in each[0]}


@pytest.mark.parametrize("count", [6, 70])
def test_a_batch_equals_its_members(count):
    batch = {
        key: value.reshape(2, -1, *value.shape[1:]) for key, value in stacked(range(count)).items()
    }
    together = jcran.solve(jcran.Problem(**batch))
    assert together.rates.shape == (2, count // 2, 4) and together.rates.dtype == np.float64
    for seed in (0, count - 1):
        alone = jcran.solve(oracle.problem(seed))
        assert_allclose(together.rates.reshape(-1, 4)[seed], alone.rates, atol=1e-9)
        assert together.iterations.ravel()[seed] == alone.iterations


def test_new_numbers_compile_nothing(caplog):
    def compilations(kernel, problem, **numbers):
        caplog.clear()
        with jax.log_compiles():
            kernel.solve(problem, **numbers)
        return sum("Compiling" in record.message for record in caplog.records)

    for kernel in (kernels.SIC, kernels.PLAIN):
        kernel.solve(oracle.problem(0))
        other = oracle.problem(1, power=2, capacity=9)
        assert compilations(kernel, other, max_iterations=7, tolerance=0, effort=3) == 0
        assert compilations(kernel, kernel.drops(3), max_iterations=300) == 0
    assert compilations(kernels.PLAIN, other, effort=0, greedy_start=False) == 0
    assert compilations(
        Kernel({"method": toy_methods.every_antenna}), oracle.problem(0, (1, 2, 1, 1))
    )


def test_a_history_has_an_entry_for_each_iteration_allowed_and_ends_at_the_objective():
    problem = kernels.CROWDED_SEARCH.drops(4, 25, capacity=12)
    for iterations in (0, 3, 511):
        found = kernels.CROWDED_SEARCH.solve(problem, max_iterations=iterations, effort=3)
        assert found.history.shape == (4, iterations + 1)
        assert_allclose(found.history[:, -1], found.objective)
    short, long = (kernels.PLAIN.solve(oracle.problem(0), max_iterations=n) for n in (3, 9))
    assert_allclose(short.history, long.history[:4])


def test_without_effort_no_search_is_compiled():
    def loops(effort):
        solve = jax.jit(lambda problem: jcran.solve(problem, receiver="mmse", effort=effort).rates)
        return str(solve.trace(oracle.problem(0, (1, 2, 1, 1))).jaxpr).count("while[")

    assert loops(0) < loops(1) - 1


def test_under_jit_and_vmap_a_bad_drop_fails_alone():
    batch = stacked(range(3))
    expected = jcran.solve(jcran.Problem(**batch))
    batch["channel"][1, 0, 0, 0, 0] = np.nan

    def solve_drop(arrays):
        return jcran.solve(jcran.Problem(**arrays), effort=0)

    with jax.enable_x64():
        solution = jax.jit(jax.vmap(solve_drop))(batch)
        rates = np.asarray(solution.rates)
    assert_array_equal(solution.status, [0, jcran.Status.FAILED, 0])
    assert np.isnan(rates[1]).all() and "1 failed numerically" in solution.message
    assert_allclose(rates[::2], expected.rates[::2], atol=1e-8)


@pytest.mark.slow
def test_float64_works_inside_a_float32_jit():
    given = oracle.arguments(0)
    rates = jax.jit(
        lambda capacity: jcran.solve(jcran.Problem(**given | {"capacity": capacity})).rates
    )(4.0)
    assert_allclose(np.asarray(rates), jcran.solve(oracle.problem(0, capacity=4)).rates, atol=1e-6)


def test_importing_changes_no_jax_setting():
    script = "import jax; before = dict(jax.config.values); import jcran; "
    script += "assert before.items() <= jax.config.values.items()"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_running_out_of_iterations_is_reported():
    solution = jcran.solve(oracle.problem(0), max_iterations=2)
    assert (solution.status, solution.iterations) == (jcran.Status.OUT_OF_ITERATIONS, 2)
    assert "out of iterations" in solution.message


def test_a_loose_tolerance_still_takes_a_step():
    assert jcran.solve(oracle.problem(0), tolerance=0.5).iterations == 1


def test_quantization_noise_is_the_inverse_and_infinite_on_a_dead_link():
    solution = jcran.solve(oracle.problem(0, capacity=[0, 9, 9]))
    precision = oracle.adjoint(solution.quantizers) @ solution.quantizers
    assert_allclose(solution.quantization_noise[1] @ precision[1], np.eye(2), atol=1e-6)
    assert np.isinf(np.diag(solution.quantization_noise[0])).all()


@pytest.mark.parametrize(
    ("compression", "receiver"), [("single_user", "mmse"), ("wyner_ziv", "sic")]
)
def test_evaluate_scores_any_design(compression, receiver):
    problem, rng = oracle.problem(3, streams=2, capacity=50), np.random.default_rng(0)
    design = 0.03 * oracle.gaussian(rng, 4, 2, 2), 1e6 * oracle.gaussian(rng, 3, 2, 2)
    orders = {"decoding_order": [3, 1, 0, 2], "decompression_order": [2, 0, 1]}
    scored = jcran.evaluate(problem, *design, compression, receiver, **orders)
    own = jcran.Solution(*design, None, None, None, *orders.values(), None, None)
    rates, loads = oracle.score(problem, own, compression, receiver)
    assert_allclose(scored.rates, rates)
    assert_allclose(scored.fronthaul, loads)
    assert scored.feasible
    for changes in ({"capacity": loads - [0, 0.01, 0]}, {"power": scored.power * [1, 1, 0, 1]}):
        worse = jcran.evaluate(
            dataclasses.replace(problem, **changes), *design, compression, receiver, **orders
        )
        assert not worse.feasible
        assert_allclose(worse.rates, rates)


def test_evaluate_scores_a_nearly_noiseless_quantizer_of_rank_one():
    problem, rng = oracle.problem(3, streams=2, capacity=99), np.random.default_rng(0)
    quantizers = 1e13 * oracle.gaussian(rng, 3, 2, 1) * oracle.gaussian(rng, 3, 1, 2)
    design = 0.03 * oracle.gaussian(rng, 4, 2, 2), quantizers
    orders = {"decoding_order": [3, 1, 0, 2], "decompression_order": [2, 0, 1]}
    scored = jcran.evaluate(problem, *design, receiver="mmse", **orders)
    own = jcran.Solution(*design, None, None, None, *orders.values(), None, None)
    rates, loads = oracle.score(problem, own, receiver="mmse")
    assert_allclose(scored.rates, rates, atol=1e-6)
    assert_allclose(scored.fronthaul, loads, atol=1e-6)
