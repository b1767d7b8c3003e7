from types import SimpleNamespace

import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose

import jcran


def random_design(problem, seed=0):
    rng = np.random.default_rng(seed)
    return [
        size * oracle.gaussian(rng, *shape)
        for size, shape in zip((0.1, 7), problem.design_shapes, strict=True)
    ]


def true_loads(problem, beamformers, quantizers, compression):
    orders = jcran.evaluate(problem, beamformers, quantizers, compression)
    design = SimpleNamespace(**vars(orders), beamformers=beamformers, quantizers=quantizers)
    return oracle.score(problem, design, compression)[1]


@pytest.mark.parametrize(
    ("compression", "antennas", "dtype", "atol"),
    [
        ("single_user", 2, "c16", 1e-7),
        ("single_user", 4, "c16", 1e-7),
        slow("single_user", 2, "c8", 3e-3),
        ("wyner_ziv", 2, "c16", 1e-7),
        slow("wyner_ziv", 4, "c16", 1e-7),
        ("wyner_ziv", 2, "c8", 3e-3),
    ],
)
def test_each_quantizer_is_only_scaled_and_fills_its_link(compression, antennas, dtype, atol):
    for seed in range(40):
        rng = np.random.default_rng(seed)
        values = oracle.arguments(seed, (3, 4, antennas, 2), snr_db=rng.uniform(-30, 70))
        values |= {
            "capacity": rng.choice([0.01, 1, 6, 20], 3),
            "channel": values["channel"].astype(dtype),
        }
        problem = jcran.Problem(**values)
        beamformers, quantizers = random_design(problem, seed)
        quantizers[0, 1:] *= rng.choice([0, 1e-5, 1])  # dimensions that are dropped, or nearly
        filled = jcran.fill_links(problem, beamformers, quantizers, compression)
        scale = (filled[:, :1, :1] / quantizers[:, :1, :1]).real
        assert (scale > 0).all()
        assert_allclose(filled, scale * quantizers, rtol=1e-5)
        assert_allclose(
            true_loads(problem, beamformers, filled, compression), problem.capacity, atol=atol
        )


@pytest.mark.parametrize("compression", ["single_user", "wyner_ziv"])
def test_the_default_is_a_multiple_of_the_noise(compression):
    problem = oracle.problem(0)
    beamformers, _ = random_design(problem)
    filled = jcran.fill_links(problem, beamformers, compression=compression)
    ratio = oracle.adjoint(filled) @ filled @ problem.noise
    assert_allclose(ratio / ratio[:, :1, :1], np.broadcast_to(np.eye(2), ratio.shape), atol=1e-9)
    assert_allclose(true_loads(problem, beamformers, filled, compression), problem.capacity)


@pytest.mark.parametrize("compression", ["single_user", "wyner_ziv"])
def test_dead_and_unlimited_links(compression):
    problem = oracle.problem(0, capacity=[0, np.inf, 4])
    beamformers, quantizers = random_design(problem)
    filled = jcran.fill_links(problem, beamformers, quantizers, compression)
    loads = true_loads(problem, beamformers, filled, compression)
    assert not filled[0].any() and 100 < loads[1] < 130 and loads[2] == pytest.approx(4)
    assert jcran.evaluate(problem, beamformers, filled, compression).feasible
    assert not jcran.fill_links(problem, beamformers, 0 * quantizers, compression).any()


def test_a_budget_is_shared_equally_among_the_links_that_can_take_it():
    problem = oracle.problem(0, capacity=[1, np.inf, 9], total_capacity=[9, np.inf, 0])
    beamformers, _ = random_design(problem)
    filled = jcran.fill_links(problem, beamformers)
    loads = jcran.evaluate(problem, beamformers, filled).fronthaul
    assert_allclose(loads[0], [1, 4, 4])
    assert_allclose(loads[1, ::2], [1, 9])
    assert not filled[2].any()


def test_a_bad_design_is_named():
    with pytest.raises(ValueError, match=r"beamformers must have shape \[..., K, M, d\]"):
        jcran.fill_links(oracle.problem(0), np.ones((4, 2)))
