"""The CVXPY peer against formulas written out one user and one link at a time."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import jax
import numpy as np
import pandas as pd
import pytest
from kernels import LINEAR
from literal import Case, exact_loads, filter_and_weight, limits, surrogate
from oracle import gaussian
from scipy.optimize import brentq

from benchmarks import adam
from benchmarks.__main__ import as_markdown, with_measured
from benchmarks.peer import Instance, convex_step, mac_capacity, weighted_sum_rate

CLUSTERS = np.array([[1, 1, 0], [0, 1, 0], [0, 1, 1], [1, 0, 1]], bool)
VARIANTS: dict[str, dict[str, Any]] = {
    **{
        f"{receiver}-{compression}": {"receiver": receiver, "compression": compression}
        for receiver in ("mmse", "sic")
        for compression in ("single_user", "wyner_ziv", "wyner_ziv_pooled")
    },
    "clusters": {"clusters": CLUSTERS, "shape": (3, 4, 4, 2, 1)},
    "two-stream-clusters": {"clusters": CLUSTERS, "shape": (3, 4, 2, 2, 2)},
    "two-streams": {"receiver": "sic", "compression": "wyner_ziv", "shape": (2, 3, 3, 3, 2)},
    "scalar": {"shape": (1, 1, 1, 1, 1)},
    "proximal": {"rho": 0.01},
    "shared-budget": {"compression": "wyner_ziv", "total_capacity_nats": 9.0},
}


def make_case(
    shape: tuple[int, ...] = (3, 4, 2, 2, 1), snr_db: float = 20.0, seed: int = 0, **options: Any
) -> Case:
    """A random instance and a feasible point; `shape` is (L, K, N, M, d)."""
    stations, users, antennas, inputs, streams = shape
    rng = np.random.default_rng(seed)
    gain = 10 ** (rng.uniform(snr_db / 2, snr_db, (stations, users, 1, 1)) / 20)
    channel = gain * gaussian(rng, stations, users, antennas, inputs)
    beamformers = gaussian(rng, users, inputs, streams)
    beamformers /= np.linalg.norm(beamformers, axis=(1, 2), keepdims=True)
    signals = channel @ beamformers
    received = np.eye(antennas) + np.einsum("lkid,lkjd->lij", signals, signals.conj())
    capacity = antennas * rng.uniform(1.5, 2.5, stations)
    weights = np.sort(rng.uniform(0.5, 2.0, users))
    options = {"receiver": "mmse", "compression": "single_user", **options}
    return Instance(channel, capacity, weights, **options), beamformers, received / np.expm1(1.4)


@pytest.mark.parametrize("variant", VARIANTS)
def test_rate_matches_the_definition(variant: str) -> None:
    case = make_case(**VARIANTS[variant])
    rates = [np.linalg.slogdet(filter_and_weight(case, k)[1])[1] for k in range(len(case[1]))]
    assert weighted_sum_rate(*case) == pytest.approx(case[0].weights @ rates, rel=1e-12)


@pytest.mark.parametrize("snr_db", [20.0, 70.0])
@pytest.mark.parametrize("variant", VARIANTS)
def test_steps_are_monotone_and_feasible(variant: str, snr_db: float) -> None:
    instance, v, q = make_case(snr_db=snr_db, **VARIANTS[variant])
    for _ in range(3):
        before = weighted_sum_rate(instance, v, q)
        v, q, value = convex_step(instance, v, q, tolerance=1e-10)
        assert before - 1e-7 <= value <= weighted_sum_rate(instance, v, q) + 1e-9
        assert max(limits(instance, list(exact_loads(instance, v, q)))) <= 1e-7
        assert np.linalg.norm(v, axis=(1, 2)).max() <= 1 + 1e-7
        assert np.linalg.eigvalsh(q).min() > 0


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "variant", ["mmse-single_user", "sic-wyner_ziv_pooled", "two-streams", "proximal"]
)
def test_value_matches_the_literal_surrogate(variant: str) -> None:
    case = make_case(snr_db=5.0, **VARIANTS[variant])
    value = convex_step(*case, tolerance=1e-10).value
    assert value == pytest.approx(surrogate(case)[0].solve(solver=cp.CLARABEL), rel=1e-6)


def test_the_bound_is_tight_at_the_optimum_of_one_link() -> None:
    snr, capacity = 100.0, 2.0
    channel = np.full((1, 1, 1, 2), np.sqrt(snr / 2), complex)
    instance = Instance(channel, np.array([capacity]), np.ones(1), "mmse", "single_user")
    v = np.full((1, 2, 1), np.sqrt(0.5), complex)
    q = np.full((1, 1, 1), (1 + snr) / np.expm1(capacity), complex)
    rate = np.log((1 + snr) / (1 + snr * np.exp(-capacity)))
    assert convex_step(instance, v, q, tolerance=1e-10).value == pytest.approx(rate, rel=1e-8)


def test_a_silent_user_changes_nothing() -> None:
    instance, v, q = make_case()
    v[0] = 0
    rest = replace(instance, channel=instance.channel[:, 1:], weights=instance.weights[1:])
    expected = convex_step(rest, v[1:], q, tolerance=1e-10).value
    assert convex_step(instance, v, q, tolerance=1e-10).value == pytest.approx(expected, rel=1e-8)


def test_an_infeasible_step_raises() -> None:
    instance, v, q = make_case()
    with pytest.raises(cp.SolverError):
        convex_step(replace(instance, capacity_nats=-np.ones(3)), v, q)


def test_clusters_need_the_linear_receiver() -> None:
    with pytest.raises(ValueError, match="clusters"):
        make_case(clusters=CLUSTERS, receiver="sic")


@pytest.mark.parametrize("snr_db", [-10.0, 10.0, 70.0])
def test_mac_capacity_matches_water_filling(snr_db: float) -> None:
    channel = 10 ** (snr_db / 20) * gaussian(np.random.default_rng(1), 2, 1, 2, 3)
    gains = np.linalg.svd(channel.reshape(4, 3), compute_uv=False) ** 2
    level = brentq(lambda x: np.maximum(x - 1 / gains, 0).sum() - 1, 0, 2 + 1 / gains[0])
    expected = 1.5 * np.log(np.maximum(level * gains, 1)).sum()
    assert mac_capacity(channel, np.array([1.5])) == pytest.approx(expected, rel=1e-7)


def test_mac_capacity_decodes_the_heaviest_user_last() -> None:
    channel = np.array([2.0, 3.0], complex).reshape(1, 2, 1, 1)
    expected = np.log(14 / 10) + 2 * np.log(10)
    assert mac_capacity(channel, np.array([1.0, 2.0])) == pytest.approx(expected, rel=1e-7)


def test_adam_gives_feasible_designs_that_near_jcrans():
    problem = LINEAR.drops(4)
    with jax.enable_x64():
        drops = adam.whitened(problem)
        early, late = (
            adam.score(problem, adam.solve(drops, adam.Tuning(n, 0.1, 0.6))) for n in (0, 300)
        )
    assert early.feasible.all() and late.feasible.all()
    shares = [
        (problem.weights * each.rates).sum() / LINEAR.solve(problem).objective.sum()
        for each in (early, late)
    ]
    assert shares[0] < 0.9 and 0.95 < shares[1] < 1.001


def test_the_benchmark_fills_only_its_own_part_of_a_page():
    page = (
        "a\n<!-- measured: x -->\nold\n<!-- end -->\nb\n<!-- measured: y -->\nkept\n<!-- end -->\n"
    )
    table = as_markdown(pd.DataFrame({"Size": ["3 x 6"], "ms": [r"\1"]}))
    expected = page.replace("old", "\n| Size | ms |\n|---|---|\n| 3 x 6 | \\1 |\n")
    assert with_measured(page, "x", table) == expected
