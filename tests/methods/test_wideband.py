"""Subbands that share each user's power and each link, against NumPy and direct searches."""

import dataclasses
import itertools
from types import SimpleNamespace

import jax
import kernels
import numpy as np
import oracle
import pytest
import scipy.optimize
from kernels import Kernel, embedded, slow
from numpy.testing import assert_allclose, assert_array_equal
from oracle import DISJOINT, OVERLAPPING

import jcran

SUBBANDS = 3
SUM = kernels.LINEAR
LOG = Kernel({"utility": "log", "compression": "wyner_ziv", "effort": 0}, error_share=0.2)
OTHERS = [
    Kernel({"compression": "wyner_ziv", "history": True}, (5, 4, 2, 2), {"streams": 2}),
    Kernel({"receiver": "mmse", "utility": "min"}, given={"clusters": OVERLAPPING}),
    Kernel({"receiver": "mmse", "utility": "log"}, dtype="c8"),
    Kernel({"utility": "min"}, given={"clusters": DISJOINT}),
    Kernel({"effort": 0, "max_dimensions": 1}, dtype="c8", error_share=0.2),
]


def band(kernel, seed, snr_db=15, subbands=SUBBANDS, **changes):
    """One network, with another channel in each subband."""
    each = [kernel.arguments(100 * seed + f, snr_db)["channel"] for f in range(subbands)]
    values = kernel.arguments(100 * seed, snr_db) | {"channel": np.stack(each)} | changes
    return jcran.Problem(**values, wideband=True)


def bands(kernel, count, snr_db=15, **changes):
    return oracle.stacked(band(kernel, seed, snr_db, **changes) for seed in range(count))


def by_the_oracle(problem, beamformers, quantizers, ordered, *model):
    """Each subband's rates and loads."""
    orders = {name: getattr(ordered, name) for name in ("decoding_order", "decompression_order")}
    each = [
        oracle.score(flat, SimpleNamespace(beamformers=V, quantizers=A, **orders), *model)
        for flat, V, A in zip(problem.by_subband(), beamformers, quantizers, strict=True)
    ]
    return tuple(map(np.array, zip(*each, strict=True)))


def assert_feasible(kernel, problem, found, atol=1e-6):
    atol = max(atol, kernel.least_atol)
    assert found.status != jcran.Status.FAILED
    rates, loads = by_the_oracle(problem, found.beamformers, found.quantizers, found, *kernel.model)
    assert_allclose(found.subband_rates, rates, rtol=0, atol=atol)
    assert_allclose(found.subband_fronthaul, loads, rtol=0, atol=atol)
    assert_allclose(found.rates, rates.mean(0), rtol=0, atol=atol)
    assert_allclose(found.fronthaul, loads.mean(0), rtol=0, atol=atol)
    assert (loads.mean(0) <= problem.capacity + atol).all()
    assert ((abs(found.beamformers) ** 2).sum((2, 3)).mean(0) <= problem.power * (1 + atol)).all()


def values(kernel, problems, rates):
    """Each drop's weighted sum, geometric mean or minimum."""
    weights, utility = problems.weights, kernel.options.get("utility", "sum")
    if utility == "log":
        return np.exp((weights * np.log(rates)).sum(1) / weights.sum(1))
    return (weights * rates).sum(1) if utility == "sum" else (rates / weights).min(1)


@pytest.mark.parametrize("kernel", [SUM, *map(slow, [LOG, *OTHERS])], ids=str)
def test_designs_are_feasible_and_truly_reported(kernel):
    problems = oracle.stacked(band(kernel, seed, snr) for seed, snr in enumerate([-10, 15, 40]))
    for problem, found in zip(problems, kernel.solve(problems), strict=True):
        assert_feasible(kernel, problem, found)
        assert found.rates.sum() > 0


@pytest.mark.parametrize("kernel", [SUM, *map(slow, [LOG, *OTHERS])], ids=str)
def test_sharing_beats_each_subband_alone(kernel):
    problems = bands(kernel, 8, snr_db=5)
    alone = kernel.solve(problems.by_subband()).rates.mean(1)
    gains = values(kernel, problems, kernel.solve(problems).rates) / values(kernel, problems, alone)
    assert gains.mean() > 1.02 and gains.min() > 0.99


@pytest.mark.parametrize("kernel", [SUM, *map(slow, [LOG, *OTHERS[:2]])], ids=str)
def test_extreme_bands_give_feasible_designs(kernel):
    usual = band(kernel, 0)
    null, deaf, unheard = (usual.channel.copy() for _ in range(3))
    null[1], deaf[0, 1], unheard[:, :, 2] = 0, 0, 0
    problems = [band(kernel, 0, channel=each) for each in (null, deaf, unheard, 0 * null)]
    problems += [
        band(kernel, 1, capacity=each)
        for each in (np.resize([0, 4, np.inf], len(usual.capacity)), 0.01, 0, np.inf)
    ]
    problems += [band(kernel, 2, snr_db) for snr_db in (-40, 80)]
    problems += [band(kernel, 3, power=[0, 0.1, 0.1, 0.1]), band(kernel, 3, weights=[0, 1, 1, 0])]
    for problem, found in zip(problems, kernel.solve(oracle.stacked(problems)), strict=True):
        assert_feasible(kernel, problem, found, 1e-4)


def test_one_subband_is_the_flat_problem():
    kernel = kernels.WYNER_ZIV
    one = band(kernel, 0, subbands=1)
    found, flat = kernel.solve(one), kernel.solve(one.by_subband()[0])
    assert_allclose(found.rates, flat.rates, rtol=1e-9)
    assert_allclose(found.beamformers[0], flat.beamformers, atol=1e-9)


def test_equal_subbands_do_as_well_as_the_flat_problem():
    flat = SUM.drops(8)
    channel = flat.channel[:, None].repeat(SUBBANDS, 1)
    found = SUM.solve(dataclasses.replace(flat, channel=channel, wideband=True))
    assert (found.objective / SUM.solve(flat).objective).mean() > 0.995


def one_link(gains, capacity):
    """The best mean rate of one user, over its powers and loads, from several starts."""

    def loss(point):
        snr, load = gains * point[:SUBBANDS], point[SUBBANDS:]
        return -np.log2((1 + snr) / (1 + snr * 2**-load)).mean()

    means = np.kron(np.eye(2), np.full(SUBBANDS, 1 / SUBBANDS))
    limits = scipy.optimize.LinearConstraint(means, ub=[1, capacity])
    starts = np.random.default_rng(0).dirichlet(np.ones(SUBBANDS), (12, 2)) * SUBBANDS
    options = dict(bounds=[(0, None)] * 2 * SUBBANDS, constraints=limits, tol=1e-12)
    return -min(
        scipy.optimize.minimize(loss, np.r_[power, capacity * load], **options).fun
        for power, load in starts
    )


def test_one_user_on_one_link_matches_a_direct_search():
    gains = np.array([[30, 10, 1], [3, 2, 0.1], [1000, 500, 20], [0.3, 0.2, 0.1]])
    capacities = np.array([2, 1, 5, 3.0])
    channel = np.sqrt(gains).reshape(-1, SUBBANDS, 1, 1, 1, 1)
    problems = jcran.Problem(channel, 1, 1, capacities[:, None], wideband=True)
    found = SUM.solve(embedded(problems), tolerance=1e-9)
    assert_allclose(found.rates[:, 0], list(map(one_link, gains, capacities)), rtol=1e-5)


def test_a_links_price_is_the_slope_of_the_optimum():
    problem, step = band(SUM, 0), 0.02
    found = SUM.solve(problem, tolerance=1e-10)
    moved = problem.capacity + step * np.stack([np.eye(3), -np.eye(3)])
    more, less = SUM.solve(dataclasses.replace(problem, capacity=moved), tolerance=1e-10).objective
    assert_allclose(found.prices, (more - less) / (2 * step), rtol=5e-3)


@pytest.mark.parametrize("compression", ["wyner_ziv", slow("single_user")])
def test_one_factor_fills_a_link_in_all_subbands(compression):
    problem, rng = band(LOG, 1), np.random.default_rng(0)
    beamformers, given = (oracle.gaussian(rng, *shape) for shape in problem.design_shapes)
    beamformers *= np.sqrt(problem.power / (abs(beamformers) ** 2).sum((2, 3)).mean(0))[
        :, None, None
    ]
    given[0, 1] = 0
    filled = jcran.fill_links(problem, beamformers, given, compression)
    factors = (filled[2] / given[2])[:, :1, :1]
    assert_allclose(filled, factors * given, rtol=1e-9)
    designs = np.stack([beamformers, 1.01 * beamformers, beamformers])
    scored = jcran.evaluate(
        problem, designs, np.stack([filled, filled / 2, 1.01 * filled]), compression, utility="log"
    )
    assert scored.feasible.tolist() == [True, False, False]

    def utility(order):
        ordered = dataclasses.replace(scored[0], decoding_order=order)
        rates, loads = by_the_oracle(problem, beamformers, filled, ordered, compression)
        assert_allclose(loads.mean(0), problem.capacity)
        return problem.weights @ np.log(rates.mean(0))

    best = max(map(utility, itertools.permutations(range(4))))
    assert_allclose(problem.weights @ np.log(scored.rates[0]), best)


@pytest.mark.slow
def test_the_bound_is_water_filling_over_the_band():
    gains = np.array([4.0, 2.0, 0.1])
    channel = np.sqrt(gains).reshape(SUBBANDS, 1, 1, 1, 1)
    problems = jcran.Problem(channel, 1, 1, [[np.inf], [0.5]], wideband=True)
    level = (SUBBANDS + 1 / 4 + 1 / 2) / 2  # the third subband stays dry
    expected = np.log2(level * gains[:2]).sum() / SUBBANDS
    assert_allclose(jcran.upper_bound(problems, tolerance=1e-6), [expected, 0.5], rtol=1e-5)


@pytest.mark.slow
def test_the_bound_holds_and_is_near_with_wide_links():
    kernel = Kernel({"effort": 0}, (7, 4, 2, 2), {"streams": 2, "weights": 1})
    problems = oracle.stacked(band(kernel, 0, capacity=each) for each in (1, 4, 60))
    shares = kernel.solve(problems).rates.sum(1) / jcran.upper_bound(problems)
    assert (shares <= 1).all() and shares[-1] > 0.995


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["sum", "log"])
def test_the_gradient_is_the_slope_of_the_optimum(utility):
    problem, rng = band(LOG, 0, snr_db=5), np.random.default_rng(0)
    options = dict(utility=utility, receiver="mmse", effort=0)
    found = jcran.solve(problem, **options)
    options |= dict(start=found, tolerance=1e-13, max_iterations=5000)
    with jax.enable_x64():
        slopes = jax.grad(lambda each: jcran.solve(each, **options).objective)(problem)
    for name in ("channel", "power", "capacity", "channel_error"):
        given = getattr(problem, name)
        shape = (*given.shape[:3], 1, 1) if name == "channel_error" else given.shape
        move = 1e-4 * given * rng.standard_normal(shape)
        more, less = (
            jcran.solve(problem.with_arrays(**{name: given + sign * move}), **options).objective
            for sign in (1, -1)
        )
        rise = (np.asarray(getattr(slopes, name)) * move).real.sum()
        assert_allclose(rise, (more - less) / 2, rtol=2e-3, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantizer", "capacity"), [("lloyd_max", 4), ("entropy_coded", 3), ("bfp", 18)]
)
def test_real_quantizers_give_each_subband_its_own_bits(quantizer, capacity):
    problem = band(kernels.SIC, 0, capacity=capacity)
    problem = problem.with_arrays(
        channel=problem.channel * np.c_[[3, 1, 0.3]][..., None, None, None]
    )
    found = jcran.solve(problem, quantizer=quantizer, effort=0)
    loads = 2 * found.bits.sum(2)
    assert loads[0].sum() > 1.2 * loads[2].sum() and (loads.mean(0) <= capacity + 1e-6).all()
    assert_allclose(found.fronthaul, loads.mean(0))
    alone = jcran.solve(problem.by_subband(), quantizer=quantizer, effort=0)
    assert found.objective > 1.02 * alone.objective.mean()
    design = found.beamformers, found.quantizers
    measured = jcran.measure(problem.by_subband(), *design, quantizer)
    assert_allclose(found.rates, measured.rates.mean(0), atol=0.06)
    scored = jcran.evaluate(problem, *design, quantizer=quantizer)
    assert scored.feasible
    assert_allclose(scored.rates, found.rates, atol=1e-5)
    refilled = jcran.fill_links(problem, found.beamformers, quantizer=quantizer)
    scored = jcran.evaluate(problem, found.beamformers, refilled, quantizer=quantizer)
    assert scored.feasible and (scored.fronthaul > 0.85 * capacity).all()


@pytest.mark.slow
def test_a_link_too_narrow_for_every_subband_serves_the_best():
    channel = np.array([1.0, 5.0, 2.0]).reshape(SUBBANDS, 1, 1, 1, 1)
    found = jcran.solve(jcran.Problem(channel, 1, 1, 0.7, wideband=True), quantizer="lloyd_max")
    assert_array_equal(found.bits.ravel(), [0, 1, 0])


def test_noise_holds_for_every_subband_unless_it_has_that_axis():
    channel, noise = np.ones((2, SUBBANDS, 1, 1, 1, 1)), np.arange(1.0, 7).reshape(2, -1, 1, 1, 1)
    by_drop = jcran.Problem(channel, 1, noise[:, 0], 1, wideband=True)
    assert by_drop.batch_shape == (2,) and "F=3" in repr(by_drop)
    assert_array_equal(by_drop.noise.reshape(2, -1), [[1] * 3, [4] * 3])
    assert_array_equal(jcran.Problem(channel, 1, noise, 1, wideband=True).by_subband().noise, noise)
    with pytest.raises(ValueError, match="must be the 3 subbands, not 2"):
        jcran.Problem(channel[0], 1, noise[:, 0], 1, wideband=True)
    with pytest.raises(ValueError, match=r"\[\.\.\., F, L, K, N, M\]"):
        jcran.Problem(channel[0, 0], 1, 1, 1, wideband=True)


@pytest.mark.parametrize(
    ("call", "given", "named"),
    [
        (lambda problem: jcran.solve(problem, "lbfgs"), {}, "method lbfgs"),
        (lambda problem: jcran.solve(problem, "sca", "wyner_ziv_pooled"), {}, "wyner_ziv_pooled"),
        (lambda each: jcran.solve(each, coordination="local"), {"clusters": DISJOINT}, "local"),
        (jcran.solve, {"total_capacity": 5}, "total_capacity"),
        (jcran.schedule, {}, "schedule"),
        (lambda problem: jcran.measure(problem, 0, 0, "bfp"), {}, "measure"),
    ],
)
def test_what_cannot_share_is_refused_by_name(call, given, named):
    with pytest.raises(ValueError, match=f"wideband.*{named}|{named}.*wideband"):
        call(band(SUM, 0, **given))
