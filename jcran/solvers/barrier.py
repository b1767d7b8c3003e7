"""The log-barrier interior-point method for the convex step.

It follows the central path (multiplier * slack = barrier) in the multipliers. Given those of the
links, everything else has a closed form, so a Newton step is one solve of the size of L.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.solvers.lagrangian import Proximal, best_beamformers, best_quantizers
from jcran.solvers.surrogate import Links

_PATH_FACTOR = 0.01  # of the barrier weight, from one centring to the next
_REACH = 30.0  # no multiplier changes by a larger factor in one step, so all stay positive


class ConvexStep(NamedTuple):
    """Minimise the quadratic plus the links' noise cost, subject to `rows @ loads <= bounds`."""

    curvature: Complex[Array, "K M M"]
    target: Complex[Array, "K M d"]
    links: Links
    rows: Float[Array, "R L"]
    bounds: Float[Array, " R"]
    proximal: Proximal | None = None


class PathPoint(NamedTuple):
    """Where on the central path to start: the warm start that one solve hands to the next."""

    multipliers: Float[Array, " R"]
    barrier: Float[Array, ""]


class Result(NamedTuple):
    """The new quantizers are `quantizer_change @ A`."""

    beamformers: Complex[Array, "K M d"]
    quantizer_change: Complex[Array, "L N N"]
    warm_start: PathPoint
    newton_steps: Int[Array, ""]


class _State(NamedTuple):
    result: Result
    base: Float[Array, " R"]
    value: Float[Array, ""]
    direction: Float[Array, " R"]
    done: Bool[Array, ""]


def _positive_prices(links: Links) -> Float[Array, " L"]:
    return jnp.maximum(links.prices, jnp.finfo(links.prices.dtype).eps ** 2)


def cold_multipliers(step: ConvexStep) -> Float[Array, " R"]:
    """Share each link's price among the constraints that cover it."""
    prices = _positive_prices(step.links)
    return (step.rows * (prices / step.rows.sum(0))[None]).sum(1) / step.rows.sum(1)


def at_prices(
    step: ConvexStep, barrier: Float[Array, ""]
) -> tuple[Complex[Array, "K M d"], Complex[Array, "L N N"]]:
    """Where `solve` would start, if each link has a limit of its own: V, and the change of A.

    The prices are the exact multipliers at a stationary design, and near them elsewhere.
    """
    prices, root = _positive_prices(step.links), step.links.signal_root
    priced = root * prices[:, None, None, None]
    load = linalg.inner_by_user(*(each.reshape(-1, *root.shape[2:]) for each in (priced, root)))
    users = best_beamformers(step.curvature + load, step.target, barrier)
    return users.point, best_quantizers(step.links, prices, step.proximal).point


def solve(
    step: ConvexStep,
    start: PathPoint,
    final_barrier: Float[Array, ""],
    accuracy: Float[Array, ""],
    max_steps: int,
) -> Result:
    """Follow the path down to `final_barrier`, until the squared Newton decrement is `accuracy`."""
    rows, links = step.rows, step.links
    # A nearly dead link has no interior that rounding can resolve. Its price is its multiplier.
    pinned = step.bounds < linalg.by_precision(rows, 1e-4, 5e-2)
    seen = links.signal_root
    signal_load = linalg.pack(linalg.contract("lpak,lpbk->labk", seen.conj(), seen))
    rounding = 64 * jnp.finfo(rows.dtype).eps

    def advance(state: _State) -> _State:
        multipliers, barrier = state.result.warm_start
        per_link = multipliers @ rows
        users = best_beamformers(step.curvature, step.target, barrier, signal_load, per_link)
        stations = best_quantizers(links, per_link, step.proximal)
        assert users.loads is not None and users.curvature is not None
        assert stations.loads is not None and stations.curvature is not None
        value = users.value + stations.value + per_link @ links.offset
        value += (barrier * jnp.log(multipliers) - multipliers * step.bounds).sum()
        slack = step.bounds - rows @ (users.loads + stations.loads)

        def newton(barrier: Array) -> tuple[Array, Array]:
            gradient = jnp.where(pinned, 0, barrier / multipliers - slack)
            return gradient, jnp.maximum(slack, 0.1 * barrier / multipliers) / multipliers

        gradient, damping = newton(barrier)
        hessian = rows @ (users.curvature + stations.curvature) @ rows.T
        hessian = jnp.where(pinned[:, None] | pinned[None], 0, hessian)
        hessian += jnp.diag(damping + rounding * jnp.diag(hessian))
        lower = jnp.maximum(barrier * _PATH_FACTOR, final_barrier)
        gradients = jnp.stack([gradient, newton(lower)[0]], 1)
        directions = jax.scipy.linalg.cho_solve(
            (jnp.linalg.cholesky(hessian, symmetrize_input=False), True), gradients
        )
        decrement = directions[:, 0] @ gradient

        rose = value >= state.value - rounding * (jnp.abs(users.value) + jnp.abs(stations.value))
        descend = rose & (barrier > final_barrier) & (decrement <= len(rows) * barrier + accuracy)
        direction = jnp.where(descend, directions[:, 1], directions[:, 0])
        direction = jnp.where(rose, direction, state.direction / 4)
        base = jnp.where(rose, multipliers, state.base)
        trial = jnp.clip(base + direction, base / _REACH, base * _REACH)
        direction *= jnp.minimum(1, _REACH / (jnp.abs(direction) / base).max())
        result = Result(
            jnp.where(rose, users.point, state.result.beamformers),
            jnp.where(rose, stations.point, state.result.quantizer_change),
            PathPoint(trial, jnp.where(descend, lower, barrier)),
            state.result.newton_steps + 1,
        )
        done = rose & (barrier <= final_barrier) & (decrement <= accuracy)
        value = jnp.where(descend, -jnp.inf, jnp.where(rose, value, state.value))
        return _State(result, base, value, direction, done | (result.newton_steps >= max_steps))

    usable = jnp.isfinite(start.multipliers) & ~pinned
    multipliers = jnp.where(usable, start.multipliers, cold_multipliers(step))
    first = Result(
        jnp.full_like(step.target, jnp.nan),
        jnp.full_like(links.noise_cost, jnp.nan),
        PathPoint(multipliers, jnp.maximum(start.barrier, final_barrier)),
        jnp.int32(0),
    )
    unknown = jnp.array(-jnp.inf, rows.dtype)
    state = _State(first, multipliers, unknown, jnp.zeros_like(multipliers), jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, advance, state).result
