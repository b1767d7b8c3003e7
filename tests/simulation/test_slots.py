import dataclasses
import re

import jax
import numpy as np
import pytest
import toy_methods
from helpers import NETWORK, assert_stores
from kernels import slow
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from benchmarks.common import MULTI_CLUSTER
from jcran import Scheduler, Scheme, Solver, Study
from jcran.compute import compiler
from jcran.compute.compiler import map_drops
from jcran.network.drop import Sample
from jcran.network.sources.generated import generate_drop

CROWDED = dataclasses.replace(NETWORK, users_per_cell=6)


def saved_design(results):
    """Beamformers and quantizers of one scheme and capacity, as [drop, slot, ...]."""
    case = results.isel(scheme=0, fronthaul_mbps=0)
    return [case[name].values @ [1, 1j] for name in ("beamformers", "quantizers")]


@pytest.mark.parametrize("receivers", [["sic"], slow(["mmse", "sic"])], ids=str)
def test_every_scheme_and_capacity_sees_the_drops_that_python_can_draw(receivers):
    schemes = [Scheme(receiver=receiver) for receiver in receivers]
    results = jcran.simulate(Study(NETWORK, schemes, [60, 200], drops=3, seed=4))
    for scheme in schemes:
        for mbps in (60, 200):
            solution = jcran.solve(
                jcran.draw_problem(NETWORK, mbps, 3, seed=4), receiver=scheme.receiver
            )
            stored = results.sel(scheme=scheme.name, fronthaul_mbps=mbps)
            assert_stores(stored, solution, atol=1e-5)


@pytest.mark.slow
def test_proportional_fairness_starves_no_user():
    fair, greedy = (
        jcran.simulate(
            Study(
                CROWDED,
                [Scheme(receiver="mmse")],
                drops=4,
                scheduler=scheduler,
                solver=Solver(tolerance=1e-3),
            )
        ).rate_mbps
        for scheduler in (Scheduler("proportional_fair", slots=30), Scheduler("all"))
    )
    assert (greedy < 1e-3).mean() > 0.4
    # The proportionally fair optimum gives each of K users at least 1/K of its rate when alone.
    drops = jcran.draw_problem(CROWDED, 120, 4)
    alone = jcran.solve(dataclasses.replace(drops, weights=np.eye(18)[:, None]), receiver="mmse")
    assert (fair.values[0, 0] >= 0.5 * 10 * alone.rates.max(0) / 18).all()
    assert fair.sum() < greedy.sum()


def test_proportional_fairness_divides_each_weight_by_the_rate_so_far():
    weights = np.array([1, 2, 0.5, 1.5, 3, 0.8])
    scheduler = Scheduler("proportional_fair", 4, initial_rate_mbps=5, weights=weights)
    results = jcran.simulate(Study(NETWORK, drops=2, scheduler=scheduler))
    problem, sent_mbps, prices = jcran.draw_problem(NETWORK, 120, 2), np.zeros((2, 6)), 0
    for _ in range(4):
        slot = dataclasses.replace(problem, weights=weights[None] / (5 + sent_mbps))
        solution = jcran.solve(slot)
        sent_mbps, prices = sent_mbps + 10 * solution.rates, prices + solution.prices
    assert_allclose(results.rate_mbps[0, 0], sent_mbps / 4, atol=1e-4)
    assert_allclose(results.price[0, 0], prices / 4, rtol=1e-4)


def test_round_robin_serves_each_user_once_with_a_design_that_can_be_scored_again():
    results = jcran.simulate(
        Study(
            CROWDED,
            Scheme(toy_methods.every_antenna),
            drops=1,
            scheduler=Scheduler("round_robin"),
            save_designs=True,
        )
    )
    scheduled = results.scheduled.values[0, 0, 0]
    assert_array_equal(np.sort(scheduled, axis=None), np.arange(18))
    assert_array_equal(scheduled // 6, [[0, 0, 1, 1, 2, 2]] * 3)
    whole, (beamformers, quantizers) = jcran.draw_problem(CROWDED, 120, 1), saved_design(results)
    slots = jcran.Problem(
        whole.channel[0][:, scheduled].swapaxes(0, 1), whole.power[0, 0], whole.noise[0], 12
    )
    scored = jcran.evaluate(
        slots, beamformers[0], quantizers[0], decoding_order=results.decoding_order.values[0, 0, 0]
    )
    assert scored.feasible.all()
    assert_allclose(results.rate_mbps.values[0, 0, 0][scheduled], 10 * scored.rates / 3, atol=1e-8)


def test_a_stored_history_holds_only_the_rates_of_feasible_designs():
    schemes = [Scheme(), Scheme("separate")]
    results = jcran.simulate(
        Study(NETWORK, schemes, 40, drops=2, solver=Solver(12, history=True, effort=0))
    )
    joint, separate = (results.history_mbps - results.rate_mbps.sum("user")).values[:, 0]
    assert joint.shape == (2, 13)
    assert_allclose([joint[:, -1], *separate.T], 0, atol=1e-6)
    assert (joint[:, 0] < -1).all()


def test_pooled_results_show_the_overload():
    study = Study(
        NETWORK,
        [Scheme(compression="wyner_ziv_pooled")],
        30,
        drops=4,
        upper_bound=True,
        solver=Solver(effort=0),
    )
    with pytest.warns(jcran.InputWarning, match="upper_bound has no effect"):
        results = jcran.simulate(study)
    assert_allclose(
        results.overload_mbps, np.maximum(results.load_mbps.max("station") - 30, 0), atol=1e-9
    )
    assert results.overload_mbps.max() > 1 and results.bound_mbps.isnull().all()


@pytest.mark.parametrize(
    ("network", "scheme"),
    [
        (jcran.Network(), Scheme(receiver="mmse")),
        (jcran.Network(), Scheme(compression="wyner_ziv")),
        (MULTI_CLUSTER, Scheme(receiver="mmse", clustering="user_centric", cluster_size=6)),
    ],
)
@pytest.mark.slow
def test_float32_matches_float64_on_the_papers_networks(network, scheme):
    """The 65-cell case also runs large factorisations on two threads, which must not deadlock."""
    study = Study(
        network, [scheme], 360, drops=2, solver=Solver(max_iterations=25), save_designs=True
    )
    double, single = (
        jcran.simulate(dataclasses.replace(study, precision=p)) for p in ("float64", "float32")
    )
    assert single.rate_mbps.dtype == np.float32 and np.isfinite(single.rate_mbps).all()
    assert float(single.rate_mbps.mean()) == pytest.approx(float(double.rate_mbps.mean()), rel=0.01)
    design = [part[:, 0] for part in saved_design(single)]
    order = single.decompression_order.values[0, 0, :, 0]
    scored = jcran.evaluate(
        jcran.draw_problem(network, 360, 2),
        *design,
        scheme.compression,
        "mmse",
        decompression_order=order,
    )
    assert scored.fronthaul.max() <= 36.01


@pytest.mark.parametrize(
    "scheme",
    [
        Scheme("sca_plain"),
        slow(Scheme(receiver="mmse", clustering="user_centric", cluster_size=2)),
        slow(Scheme(compression="wyner_ziv")),
        slow(Scheme("separate")),
        slow(Scheme("lbfgs")),
    ],
    ids=lambda scheme: scheme.name,
)
def test_float32_kernels_lower_for_gpu_and_tpu_without_64_bits(scheme, patch_tracing):
    network = dataclasses.replace(NETWORK, bs_antennas=4)
    keys = {key: getattr(scheme, key) for key in ("method", "compression", "receiver")}

    def chunk(indices):
        samples = Sample(indices, 0 * indices)
        drops = map_drops(generate_drop, samples, (0, network, None), vectorise=True)
        clusters = scheme.clusters(drops, np.arange(3))
        problem = jcran.Problem(drops.channel, 1, 1, 12, None, 1, clusters, cluster_size=2)
        return jcran.solve(problem, **keys)

    patch_tracing(jax, "default_backend", lambda: "gpu")
    jitted = jax.jit(chunk)
    for platform in ("tpu", "cuda"):
        export = jax.export.export(jitted, platforms=[platform])
        text = export(np.arange(16, dtype=np.int32)).mlir_module()
        text = re.sub(r"dense<.*?> : tensor<\S*xi64>", "", text)
        if platform == "cuda":  # JAX 0.12 counts the steps of its own `cumsum` in a 64-bit scalar
            text = text.replace("tensor<i64>", "")
        values = set(re.findall(r"[:>] \(?tensor<(?:\d+x)*([a-z]+\d+|complex<f\d+>)>", text))
        assert {"f32", "complex<f32>"} <= values
        assert [kind for kind in values if "64" in kind] == []
        assert "lapack" not in text


@pytest.mark.parametrize("scheduler", [Scheduler(), Scheduler("proportional_fair", slots=3)])
def test_a_study_and_solve_share_their_kernel(scheduler, monkeypatch):
    study = Study(NETWORK, drops=3, scheduler=scheduler)
    jcran.solve(jcran.draw_problem(NETWORK, 120, 1), greedy_start=scheduler.kind == "all")
    monkeypatch.setattr(compiler, "_compile", None)
    assert (jcran.simulate(study).status == jcran.Status.CONVERGED).all()


def test_slots_give_the_same_rates_on_any_number_of_threads(monkeypatch):
    scheduler = Scheduler("proportional_fair", slots=3)
    study = Study(NETWORK, fronthaul_mbps=[40, 80, 120], drops=7, scheduler=scheduler)
    rates = []
    for threads in ("1", "3"):
        monkeypatch.setenv("JCRAN_THREADS", threads)
        rates.append(jcran.simulate(study).rate_mbps)
    assert_array_equal(*rates)
