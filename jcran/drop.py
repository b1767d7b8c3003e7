"""One drop, from the caller's problem to the caller's solution. Everything here is traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jcran.compute import linalg
from jcran.model import fronthaul
from jcran.model.forwarding import Forwarded, forward
from jcran.model.receivers import Reception, receive, resolvable
from jcran.model.whitened import Design, Mode, Whitened, membership
from jcran.model.whitening import NATS_PER_BIT, Frame, Orders, whiten
from jcran.options import Options
from jcran.problem import Problem, overlap
from jcran.solution import Evaluation, Solution, Status
from jcran.solvers import bound, methods, surrogate
from jcran.solvers.stopping import Stopping


class Settings(NamedTuple):
    """The arguments of `solve` that are arrays, and so compile nothing when they change."""

    stopping: Stopping
    rho: Float[Array, ""] | float | None = None


@jax.default_matmul_precision("highest")
def solve_drop(problem: Problem, orders: Orders, settings: Settings, options: Options) -> Solution:
    baseline = options.method == "baseline"
    mode = Mode(options.receiver, None if baseline else options.compression, problem.streams)
    whitened, frame = whiten(problem, mode, orders)
    if baseline:
        whitened = _served_by_one(whitened)
    rho = None if settings.rho is None else jnp.asarray(settings.rho)
    outcome = methods.design(whitened, mode, options, settings.stopping, rho)
    design = outcome.design
    if design.quantizers is None:
        rates, loads, prices = _decoded_locally(
            whitened, mode, design, problem.capacity[frame.decompression_order]
        )
        design = design._replace(quantizers=jnp.zeros_like(frame.noise_root))
    else:
        # Prices are read while dead links still carry their trace of signal; rates, without it.
        forwarded = forward(whitened, design, careful=True)
        reception, live = _score(whitened, mode, forwarded)
        prices = surrogate.build_links(whitened, mode, forwarded, reception).prices
        design = design._replace(
            quantizers=jnp.where(frame.dead[:, None, None], 0, design.quantizers)
        )
        rates, loads = jax.lax.cond(
            frame.dead.any(),
            lambda: _score(whitened, mode, forward(whitened, design, careful=True))[1],
            lambda: live,
        )

    sound = (
        _valid(problem, options)
        & jnp.isfinite(rates).all()
        & _within_links(problem, mode, frame, loads)
    )
    status = jnp.where(outcome.converged, Status.CONVERGED.value, Status.OUT_OF_ITERATIONS.value)
    beamformers, quantizers = frame.to_physical(design)
    assert quantizers is not None
    in_bits = frame.weight_unit / NATS_PER_BIT
    return Solution(
        beamformers=beamformers,
        quantizers=quantizers,
        rates=jnp.where(sound, frame.by_user(rates), jnp.nan),
        fronthaul=frame.by_station(loads),
        prices=frame.by_station(prices) * frame.weight_unit,
        decoding_order=frame.decoding_order,
        decompression_order=frame.decompression_order,
        iterations=outcome.iterations,
        status=jnp.where(sound, status, Status.FAILED.value).astype(jnp.int32),
        history=None if outcome.history is None else outcome.history * in_bits,
        gap=None if outcome.gap_nats is None else outcome.gap_nats * in_bits,
    )


@jax.default_matmul_precision("highest")
def evaluate_drop(problem: Problem, orders: Orders, design: Design, options: Options) -> Evaluation:
    mode = Mode(options.receiver, options.compression, design.beamformers.shape[-1])
    # The default orders are those of `solve`, which go by the power limits.
    _, frame = whiten(problem, mode, orders)
    # A design may exceed its power limit, even a zero one, and is still scored as it stands.
    power = linalg.squared(design.beamformers).sum((1, 2))
    as_sent = problem.with_arrays(power=power)
    whitened, frame = whiten(as_sent, mode, Orders(frame.decoding_order, frame.decompression_order))
    forwarded = forward(whitened, frame.to_whitened(design), careful=True)
    _, (rates, loads) = _score(whitened, mode, forwarded)
    within_power = (power <= problem.power * (1 + linalg.by_precision(power, 1e-6, 1e-4))).all()
    rates = jnp.where(_valid(problem, options), frame.by_user(rates), jnp.nan)
    return Evaluation(
        rates=rates,
        fronthaul=frame.by_station(loads),
        power=power,
        feasible=within_power
        & _within_links(problem, mode, frame, loads)
        & jnp.isfinite(rates).all(),
        decoding_order=frame.decoding_order,
        decompression_order=frame.decompression_order,
    )


@jax.default_matmul_precision("highest")
def bound_drop(problem: Problem, stopping: Stopping) -> Float[Array, ""]:
    whitened, _ = whiten(problem, Mode("sic", "single_user", problem.streams), Orders())
    bits = (
        bound.cut_set_bound(whitened, jnp.asarray(problem.capacity) * NATS_PER_BIT, stopping)
        / NATS_PER_BIT
    )
    return bits if problem.total_capacity is None else jnp.minimum(bits, problem.total_capacity)


def _score(
    problem: Whitened, mode: Mode, forwarded: Forwarded
) -> tuple[Reception, tuple[Float[Array, " K"], Float[Array, " L"]]]:
    """The receiver, and the rates and loads to report, in bits."""
    reception, rates = _rates(problem, mode, forwarded)
    return reception, (rates, _in_bits(fronthaul.loads(problem, mode, forwarded)))


def _rates(
    problem: Whitened, mode: Mode, forwarded: Forwarded
) -> tuple[Reception, Float[Array, " K"]]:
    """The rates are NaN, and so the drop fails, where rounding would falsify them."""
    reception = receive(problem, mode, forwarded.signal, careful=True)
    rates = _in_bits(reception.rates_nats)
    return reception, jnp.where(resolvable(forwarded.signal), rates, jnp.nan)


def _in_bits(nats: Float[Array, " n"]) -> Float[Array, " n"]:
    """Rounding can leave a zero just below zero."""
    return jnp.maximum(nats, 0) / NATS_PER_BIT


def _within_links(
    problem: Problem, mode: Mode, frame: Frame, loads: Float[Array, " L"]
) -> Bool[Array, ""]:
    excess = loads - problem.capacity[frame.decompression_order]
    worst = (jnp.cumsum(excess) if mode.pooled else excess).max()
    if problem.total_capacity is not None:
        worst = jnp.maximum(worst, loads.sum() - problem.total_capacity)
    return jnp.isfinite(loads).all() & (worst <= linalg.by_precision(loads, 1e-5, 1e-2))


def _valid(problem: Problem, options: Options) -> Bool[Array, ""]:
    """The checks that could not be made beforehand if the values were traced."""
    valid = (problem.weights >= 0).all() & (problem.capacity >= 0).all()
    if problem.clusters is not None and problem.cluster_size is not None:
        sizes = problem.clusters.sum(1)
        valid &= sizes.max() <= problem.cluster_size
        if options.needs_disjoint_clusters:
            valid &= ~overlap(problem.clusters)
    return jnp.asarray(valid)


def _served_by_one(problem: Whitened) -> Whitened:
    """Each user is decoded at the strongest BS of its cluster."""
    strength = linalg.squared(problem.channel).sum((1, 2)).T
    allowed = membership(problem)
    serving = jnp.argmax(jnp.where(allowed, strength, -1), axis=1)
    return problem._replace(members=jnp.where(allowed.any(1), serving, allowed.shape[1])[:, None])


def _decoded_locally(
    problem: Whitened, mode: Mode, design: Design, capacity: Float[Array, " L"]
) -> tuple[Float[Array, " K"], Float[Array, " L"], Float[Array, " L"]]:
    """Rates, loads and prices when links carry decoded bits. A full link slows its users alike."""
    _, rates = _rates(problem, mode, forward(problem, design))
    served = membership(problem).astype(rates.dtype)
    offered = rates @ served
    full = offered > capacity
    prices = jnp.where(full, (problem.weights * rates) @ served / offered, 0)
    return (
        rates * (served @ jnp.where(full, capacity / offered, 1)),
        jnp.minimum(offered, capacity),
        prices,
    )
