"""Designs for real quantizers and for a cap on the dimensions."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import kernels
import numpy as np
import oracle
import pytest
from kernels import Kernel, slow
from numpy.testing import assert_allclose, assert_array_equal
from oracle import DISJOINT, OVERLAPPING, adjoint
from scipy import linalg, optimize

import jcran
from jcran.model.quantizers import QUANTIZERS

ONE_ASCENT = {"effort": 0, "tolerance": 1e-9, "max_iterations": 2000}
OF_MODEL = ("quantizer", "transform", "max_dimensions", "receiver", "compression")


def covariances(problem, beamformers):
    heard = np.einsum("lknm,kmd->lnkd", problem.channel, beamformers)
    heard = heard.reshape(*heard.shape[:2], -1)
    return heard @ adjoint(heard) + oracle.noise_under(problem, beamformers)


def sqnr_at(quantizer, bits):
    table = QUANTIZERS[quantizer].points()
    curve = np.interp(np.log(np.maximum(bits, 1e-300)), np.log(table.bits), np.log(table.sqnr))
    return np.where(bits > 1e-12, np.exp(curve) * 4 ** np.maximum(bits - table.bits[-1], 0), 0)


def assert_sendable(problem, found, options, atol=1e-6):
    """The rates hold on samples, each row has the SQNR of its bits, and the bits fit the links."""
    model = {key: options[key] for key in OF_MODEL if key in options}
    quantizer, receiver = options["quantizer"], options.get("receiver", "sic")
    assert found.status != jcran.Status.FAILED
    assert_allclose(found.fronthaul, 2 * found.bits.sum(1), rtol=1e-6)
    assert (found.fronthaul <= problem.capacity + atol).all()
    assert problem.total_capacity is None or found.fronthaul.sum() <= problem.total_capacity + atol
    assert_array_equal(found.quantizers.any(2), found.bits > 0)
    assert (found.bits > 0).sum(1).max() <= options.get("max_dimensions", np.inf)
    if QUANTIZERS[quantizer].integer_bits:
        assert_allclose(found.bits[found.bits > 0] % 1, (quantizer == "bfp") / 3, atol=1e-6)
    covariance = covariances(problem, found.beamformers)
    outputs = found.quantizers @ covariance @ adjoint(found.quantizers)
    sqnr = np.einsum("lnn->ln", outputs).real
    if quantizer == "bfp" or "transform" in options:
        assert not (found.quantizers * (1 - np.eye(sqnr.shape[1]))).any()
    else:
        scale = np.sqrt(1 + sqnr)
        assert abs(np.tril(outputs / scale[..., None] / scale[:, None], -1)).max() < 100 * atol
    assert_allclose(sqnr, sqnr_at(quantizer, found.bits), rtol=2e-3, atol=1e-8)
    design = found.beamformers, found.quantizers
    scored = jcran.evaluate(problem, *design, decoding_order=found.decoding_order, **model)
    assert scored.feasible
    assert_allclose(scored.rates, found.rates, atol=atol)
    assert_allclose(scored.bits, found.bits, atol=atol)
    if found.bits.max() <= 6:  # With more, overload is too rare for these samples to measure.
        given = {"transform": options.get("transform", "designed"), "samples": 40_000}
        given["decoding_order"] = found.decoding_order
        drawn = jcran.measure(problem, *design, quantizer, receiver, **given)
        assert_allclose(found.rates, drawn.rates, atol=0.1)


def estimated(options, shape=kernels.SMALL, **given):
    return slow(Kernel(options | {"effort": 0}, shape, given, 1e-2))


@pytest.mark.parametrize(
    "kernel",
    [
        kernels.LLOYD_MAX,
        kernels.ENTROPY_CODED,
        kernels.BFP,
        estimated({"quantizer": "bfp", "receiver": "mmse", "max_dimensions": 2}, (3, 4, 3, 2)),
        estimated({"quantizer": "entropy_coded", "max_dimensions": 2}, (3, 4, 4, 2), streams=2),
        estimated(
            {"quantizer": "uniform", "utility": "min", "receiver": "mmse"}, clusters=OVERLAPPING
        ),
        estimated(
            {"quantizer": "entropy_coded", "transform": "per_antenna", "coordination": "local"},
            clusters=DISJOINT,
        ),
        estimated({"quantizer": "lloyd_max", "method": "separate"}),
        estimated({"quantizer": "lloyd_max", "receiver": "mmse"}, (3, 40, 2, 1)),
    ],
    ids=str,
)
def test_designs_can_be_sent_as_reported(kernel):
    for seed, (snr_db, capacity) in enumerate(
        [(15, [5.5, 8, 13]), (-10, [0, 1.9, 6]), (60, [12, 24, 31]), (40, [4, 16, 36])]
    ):
        problem = kernel.problem(seed, snr_db, capacity=capacity)
        assert_sendable(problem, kernel.solve(problem), kernel.options)


@pytest.mark.parametrize("precision", [np.complex128, slow(np.complex64)])
def test_outputs_of_equal_bits_keep_their_sqnr(precision):
    problems = [oracle.problem(seed, snr_db=40, capacity=np.inf) for seed in range(10, 42)]
    problems = [dataclasses.replace(p, channel=p.channel.astype(precision)) for p in problems]
    found = jcran.solve(oracle.stacked(problems), quantizer="lloyd_max")
    assert (found.bits[..., 0] == found.bits[..., 1]).any() and found.bits.max() == 16
    for index, problem in enumerate(problems):
        atol = 1e-6 if precision == np.complex128 else 1e-3
        assert_sendable(problem, found[index], {"quantizer": "lloyd_max"}, atol)


@pytest.mark.parametrize("precision", [np.complex128, slow(np.complex64)])
def test_a_bs_that_hears_nothing_is_as_good_as_a_dead_link(precision):
    channel = (oracle.arguments(0)["channel"] * np.array([1, 0, 1])[:, None, None, None]).astype(
        precision
    )
    problem = oracle.problem(0, channel=channel, capacity=[[8, 8, 8], [8, 0, 8]])
    found = jcran.solve(problem, quantizer="lloyd_max")
    assert not found.status.any()
    assert_allclose(*found.objective, rtol=1e-3)


def test_room_on_a_link_does_not_add_to_the_bits_of_a_design():
    problems = oracle.stacked([oracle.problem(seed, snr_db=40, capacity=16) for seed in range(12)])
    found = jcran.solve(problems, quantizer="lloyd_max")
    rows = found.quantizers * np.array([0.999, 0.997])[:, None]
    for capacity in (17, 18, 20, 22, np.inf):
        wider = dataclasses.replace(problems, capacity=capacity)
        scored = jcran.evaluate(wider, found.beamformers, rows, quantizer="lloyd_max")
        assert_array_equal(scored.bits, found.bits)
        assert_allclose(scored.rates, found.rates, atol=1e-6)


def test_block_floating_point_takes_the_widest_mantissa_that_fits():
    per_link = 2 * 8 * (3 * np.array([1, 9, 16]) + 1) / 12
    capacity = np.array([per_link, per_link - 1e-9, [np.inf, 0, 12]])
    found = kernels.BFP.solve(oracle.problem(0, capacity=capacity))
    widths = np.array([[1, 9, 16], [0, 8, 15], [16, 0, 2]])
    assert_allclose(found.fronthaul, np.where(widths, 2 * 8 * (3 * widths + 1) / 12, 0))
    assert_array_equal(found.quantizers[0, 1:] != 0, [np.eye(2, dtype=bool)] * 2)


@pytest.mark.slow
def test_with_a_cap_the_antennas_of_highest_snr_are_sent():
    channel = np.array([3, 1, 2.0]).reshape(1, 1, 3, 1)
    problem = jcran.Problem(channel, 1, np.diag([16, 0.5, 1])[None], 12)
    found = jcran.solve(problem, "separate", quantizer="bfp", max_dimensions=2)
    assert_allclose(found.bits, [[0, 7 / 3, 7 / 3]])
    noise = np.array([np.inf, 1.5, 5]) / sqnr_at("bfp", np.array(7 / 3))
    assert_allclose(found.quantization_noise[0].diagonal().real, noise)


@pytest.mark.slow
def test_one_user_gets_all_bits_on_its_matched_filter():
    problem = oracle.problem(0, (1, 1, 4, 1), capacity=7)
    snr = (abs(oracle.vector_channels(problem)) ** 2).sum()
    distortion = 1 / (1 + sqnr_at("lloyd_max", np.array(3)))
    found = jcran.solve(problem, quantizer="lloyd_max", **ONE_ASCENT)
    assert_array_equal(found.bits, [[3, 0, 0, 0]])
    assert_allclose(found.rates, np.log2((1 + snr) / (1 + distortion * snr)), rtol=1e-8)


def polished(problem, found, quantizer, utility):
    """The utility after SLSQP, over the beamformers, the transforms and any bits that are free."""
    start, (stations, antennas) = (
        found.beamformers / problem.power[:, None, None] ** 0.5,
        found.quantizers.shape[:2],
    )
    white = found.quantizers @ np.linalg.cholesky(covariances(problem, found.beamformers))
    sqnr = (abs(white) ** 2).sum(2)
    left, _, right = np.linalg.svd(white)
    sizes = np.cumsum([2 * start.size, stations * antennas**2, stations * antennas])
    row = QUANTIZERS[quantizer]

    def beams(x):
        return start + x[: sizes[0]].copy().view(complex).reshape(start.shape)

    def shares(x):
        beamformers = beams(x) * problem.power[:, None, None] ** 0.5
        turn = x[sizes[0] : sizes[1]].reshape(white.shape)
        turn = linalg.expm(turn - adjoint(turn) + 1j * (turn + adjoint(turn)))
        own = sqnr
        if not row.integer_bits:
            loads = 2 * found.bits if row.scalar else np.log2(1 + sqnr)
            loads = loads * np.exp(x[sizes[1] : sizes[2]].reshape(sqnr.shape))
            loads *= (problem.capacity / loads.sum(1))[:, None]
            own = sqnr_at(quantizer, loads / 2) if row.scalar else 2**loads - 1
        whitener = np.linalg.inv(np.linalg.cholesky(covariances(problem, beamformers)))
        design = vars(found) | {"beamformers": beamformers}
        design["quantizers"] = own[..., None] ** 0.5 * left @ right @ turn @ whitener
        rates = oracle.score(problem, types.SimpleNamespace(**design), receiver="mmse")[0]
        if utility == "min":
            return rates / problem.weights
        mean = np.average(rates if utility == "sum" else np.log(rates), weights=problem.weights)
        return np.array([mean if utility == "sum" else np.exp(mean)])

    first = np.zeros(sizes[2] + 1)
    first[-1] = shares(first).min()
    limits = lambda x: np.append(shares(x) - x[-1], 1 - (abs(beams(x)) ** 2).sum((1, 2)))  # noqa: E731
    best = optimize.minimize(
        lambda x: -x[-1],
        first,
        method="SLSQP",
        constraints={"type": "ineq", "fun": limits},
        options={"maxiter": 40},
    )
    assert limits(best.x).min() > -1e-3
    return shares(best.x).min() / first[-1]


@pytest.mark.parametrize(
    ("quantizer", "cap", "utility", "most_gain"),
    [
        ("lloyd_max", 3, "sum", 1e-4),
        ("entropy_coded", 2, "sum", 1e-3),
        ("ideal", 1, "sum", 1e-4),
        ("uniform", 2, "log", 1e-3),
        ("lloyd_max", 3, "min", 1e-2),
    ],
)
@pytest.mark.slow
def test_an_independent_optimiser_finds_no_better_design_nearby(quantizer, cap, utility, most_gain):
    problem = jcran.Problem(
        **oracle.estimated(1, (2, 4, 3, 2), 20, 2e-3, capacity=[12, 18], weights=1)
    )
    options = {"quantizer": quantizer, "max_dimensions": cap, "utility": utility}
    found = jcran.solve(problem, receiver="mmse", **options, **ONE_ASCENT)
    assert 1 - 1e-3 < polished(problem, found, quantizer, utility) < 1 + most_gain


@pytest.mark.parametrize(
    "quantizers", [["lloyd_max"], slow(["entropy_coded", "lloyd_max"])], ids=str
)
def test_designs_lie_between_the_rounded_ideal_and_the_ideal(quantizers):
    problems = oracle.stacked([oracle.problem(seed, capacity=[4, 6, 8]) for seed in range(12)])
    ideal, above = jcran.solve(problems), np.inf
    for quantizer in quantizers:
        filled = jcran.fill_links(
            problems, ideal.beamformers, ideal.quantizers, quantizer=quantizer
        )
        rounded = jcran.evaluate(problems, ideal.beamformers, filled, quantizer=quantizer)
        assert rounded.feasible.all()
        assert_allclose(rounded.fronthaul, problems.capacity)
        found = jcran.solve(problems, quantizer=quantizer).objective.mean()
        assert (
            1.002 * oracle.objective(problems, rounded).mean()
            < found
            < min(above, ideal.objective.mean())
        )
        above = found


@pytest.mark.slow
def test_with_a_quarter_of_a_bit_neither_effort_nor_power_lowers_the_rates():
    """BSs that all send the strongest user then make nearly the same errors."""
    rng, options = np.random.default_rng(3), {"quantizer": "entropy_coded"}
    channel, weights = oracle.gaussian(rng, 8, 3, 4, 2, 2), rng.lognormal(0, 0.5, (8, 4))
    problem = jcran.Problem(
        channel, np.array([3, 300])[:, None, None] * np.ones(4), 1, 0.25, weights
    )
    least, usual = (jcran.solve(problem, effort=effort, **options) for effort in (0, 1))
    assert (usual.objective >= least.objective * (1 - 1e-9)).all() and not usual.status.any()
    assert usual.objective[1].mean() > usual.objective[0].mean()
    design = usual.beamformers[1, :2], usual.quantizers[1, :2]
    drawn = jcran.measure(problem[1, :2], *design, samples=1_000_000, **options)
    assert_allclose(usual.rates[1, :2].sum(1), drawn.rates.sum(1), rtol=0.02)


@pytest.mark.slow
def test_two_bits_on_each_antenna_get_a_search_under_sic_too():
    """Strong users raise the others' quantization noise, which SIC cannot cancel."""
    rng = np.random.default_rng(0)
    channel = oracle.gaussian(rng, 30, 3, 4, 2, 2) * 10 ** rng.uniform(-2, 0, (30, 3, 4, 1, 1))
    problems = jcran.Problem(channel, 1e5, 1, 8, rng.lognormal(0, 1, (30, 4)))
    least, usual, most = (
        jcran.solve(problems, quantizer="lloyd_max", transform="per_antenna", effort=e).objective
        for e in (0, 1, 4)
    )
    assert (least * (1 - 1e-9) <= usual).all() and (usual <= most).all()
    assert (least / most).min() < 0.95 < (usual / most).min()


@pytest.mark.slow
def test_a_cap_holds_under_wyner_ziv_and_beats_the_strongest_directions():
    problem = oracle.problem(2, (5, 8, 4, 1), 25, capacity=12)
    options = {"compression": "wyner_ziv", "max_dimensions": 1, "effort": 0}
    found, separate = (jcran.solve(problem, method, **options) for method in ("sca", "separate"))
    for each in (found, separate):
        oracle.assert_feasible(problem, each, "wyner_ziv")
        assert_array_equal(each.quantizers.any(2).sum(1), 1)
    assert found.bits is None and found.objective > 1.03 * separate.objective


@pytest.mark.slow
def test_a_cap_that_does_not_bind_changes_nothing():
    problem = oracle.problem(0)
    assert_allclose(jcran.solve(problem, max_dimensions=5).rates, jcran.solve(problem).rates, 1e-6)


@pytest.mark.slow
def test_a_budget_is_shared_in_integer_bits():
    problem, options = (
        oracle.problem(1, capacity=[20, 20, 3], total_capacity=17),
        {"quantizer": "uniform"},
    )
    found = jcran.solve(problem, effort=0, **options)
    assert_sendable(problem, found, options)
    assert found.fronthaul.sum() == 16


@pytest.mark.slow
def test_a_start_and_a_history_are_of_designs_that_can_be_sent():
    problem, options = oracle.problem(4), {"quantizer": "lloyd_max", "effort": 0, "history": True}
    rough = jcran.solve(problem, "separate", **options)
    found = jcran.solve(problem, start=rough, **options)
    assert_sendable(problem, found, options)
    assert found.objective > rough.objective and (np.diff(found.history) >= 0).all()
    assert_allclose(found.history[-1], found.objective, rtol=1e-6)


@pytest.mark.slow
def test_a_schedule_shares_the_time_among_designs_that_can_be_sent():
    problem, options = (
        oracle.problem(5, capacity=[2, 4, 8]),
        {"quantizer": "uniform", "receiver": "mmse"},
    )
    found = jcran.schedule(problem, rounds=8, designs=4, **options)
    for index in range(4):
        assert_sendable(problem, found.designs[index], options)


@pytest.mark.parametrize("options", [{"transform": "per_antenna"}, slow({})], ids=str)
def test_an_own_method_is_told_the_quantizer(options):
    def full_power(problem, quantizer, transform, max_dimensions):
        beams = jnp.sqrt(problem.power / 2)[:, None, None] * jnp.ones((1, 2, 1))
        options = {"quantizer": quantizer, "transform": transform, "max_dimensions": max_dimensions}
        return beams, jcran.fill_links(problem, beams, **options)

    problem = oracle.problem(0, (3, 4, 3, 2), capacity=[4, 9, 0])
    options = options | {"quantizer": "uniform", "max_dimensions": 2}
    found = jcran.solve(problem, full_power, **options)
    assert_sendable(problem, found, options)
    assert_array_equal(found.fronthaul, [4, 8, 0])


def test_evaluate_charges_the_fewest_bits_and_refuses_what_cannot_be_sent():
    problem, beams = jcran.Problem(np.eye(2)[None, :, :, None], 1, 1, 8), np.ones((2, 1, 1))
    table = QUANTIZERS["uniform"].points().sqnr

    def scored(sqnr, **options):
        rows = np.sqrt(np.array([sqnr]) / 2)
        return jcran.evaluate(problem, beams, rows, quantizer="uniform", **options)

    just = scored(np.diag([table[2], 0.1]))
    assert just.feasible and just.bits.tolist() == [[3, 1]]
    over = scored(np.diag([1.001 * table[2], 0.1]))
    assert not over.feasible and over.fronthaul == 10
    assert np.isinf(scored(np.diag([2 * table[-1], 0])).fronthaul)
    assert not scored(np.eye(2), max_dimensions=1).feasible
    assert scored([[1, 0.1], [0, 1]]).feasible
    assert not scored([[1, 0], [0.1, 1]], transform="per_antenna").feasible
    once, twice = (scored([[table[0], 0], [second, 0]]).rates for second in (0, table[0]))
    assert_allclose(twice, once, atol=2e-3)  # the same bit again tells nothing new


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantizer": "lloyd"}, "quantizer must be one of ideal, entropy_coded"),
        ({"quantizer": "bfp", "compression": "wyner_ziv"}, "wyner_ziv needs long blocks.*bfp"),
        ({"max_dimensions": 1, "compression": "wyner_ziv_pooled"}, "does not take max_dimensions"),
        ({"quantizer": "uniform", "method": "lbfgs"}, "needs method sca or separate, or your own"),
        ({"max_dimensions": 1, "method": "baseline"}, "max_dimensions needs method"),
        ({"max_dimensions": 0}, "max_dimensions must be"),
        ({"max_dimensions": 1.5}, "max_dimensions must be"),
        ({"transform": "per_antenna"}, "needs quantizer entropy_coded or"),
        ({"quantizer": "bfp"}, "cannot share a budget"),
    ],
)
def test_what_does_not_go_together_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jcran.solve(oracle.problem(0, total_capacity=9), **options)


def test_no_derivative_is_made_up():
    values, beams = oracle.arguments(0, (1, 1, 1, 1)), np.full((1, 1, 1), 0.1)

    def optimum(power):
        return jcran.solve(
            jcran.Problem(**values | {"power": power}), quantizer="bfp", effort=0
        ).objective

    def filled(beams):
        return abs(jcran.fill_links(jcran.Problem(**values), beams, quantizer="uniform")).sum()

    with jax.enable_x64(True):
        for function, point in ((optimum, values["power"]), (filled, beams)):
            with pytest.raises(ValueError, match="derivative"):
                jax.eval_shape(jax.grad(function), point)
