"""The log-barrier interior-point method for the convex step.

It follows the central path (multiplier * slack = barrier) in the multipliers. Given those of the
links, everything else has a closed form, so a Newton step is one solve of the size of L.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.solvers.lagrangian import Proximal, best_beamformers, best_quantizers
from jcran.solvers.loop import select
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
    """The new quantizers, if there are any, are `quantizer_change @ A`."""

    beamformers: Complex[Array, "K M d"]
    quantizer_change: Complex[Array, "L N N"] | None
    warm_start: PathPoint
    newton_steps: Int[Array, ""]


class Dual(NamedTuple):
    """The dual function at some multipliers, without their barrier, and the point that attains it.

    `slack` is minus its gradient, and `curvature` minus its Hessian. `size` is that of the terms
    that were added up in `value`.
    """

    beamformers: Complex[Array, "K M d"]
    quantizer_change: Complex[Array, "L N N"] | None
    value: Float[Array, ""]
    size: Float[Array, ""]
    slack: Float[Array, " R"]
    curvature: Float[Array, "R R"]


class _State(NamedTuple):
    result: Result
    base: Float[Array, " R"]
    value: Float[Array, ""]
    direction: Float[Array, " R"]
    done: Bool[Array, ""]


def _positive_prices(links: Links) -> Float[Array, " L"]:
    return jnp.maximum(links.prices, jnp.finfo(links.prices.dtype).eps ** 2)


def cold_multipliers(links: Links, rows: Float[Array, "R L"]) -> Float[Array, " R"]:
    """Share each link's price among the constraints that cover it."""
    return (rows * (_positive_prices(links) / rows.sum(0))[None]).sum(1) / rows.sum(1)


def is_pinned(bounds: Float[Array, " R"]) -> Bool[Array, " R"]:
    """A nearly dead link has no interior that rounding can resolve. Its price is its multiplier."""
    return bounds < linalg.by_precision(bounds, 1e-4, 5e-2)


def signal_loads(links: Links) -> Float[Array, "L M M K"]:
    """G_lk, packed."""
    seen = links.signal_root
    loads = linalg.pack(linalg.contract("lpak,lpbk->labk", seen.conj(), seen))
    return loads if links.error_load is None else linalg.plus_power(loads, links.error_load)


def at_prices(
    step: ConvexStep, barrier: Float[Array, ""]
) -> tuple[Complex[Array, "K M d"], Complex[Array, "L N N"]]:
    """Where `solve` would start, if each link has a limit of its own: V, and the change of A.

    The prices are the exact multipliers at a stationary design, and near them elsewhere.
    """
    prices, root = _positive_prices(step.links), step.links.signal_root
    priced = root * prices[:, None, None, None]
    load = linalg.inner_by_user(*(each.reshape(-1, *root.shape[2:]) for each in (priced, root)))
    if step.links.error_load is not None:
        load = linalg.plus_identity(load, prices @ step.links.error_load)
    users = best_beamformers(step.curvature + load, step.target, barrier)
    return users.point, quantizers_at_prices(step.links, step.proximal)


def quantizers_at_prices(links: Links, proximal: Proximal | None = None) -> Complex[Array, "L N N"]:
    return best_quantizers(links, _positive_prices(links), proximal).point


def solve(
    step: ConvexStep,
    start: PathPoint,
    final_barrier: Float[Array, ""],
    accuracy: Float[Array, ""],
    max_steps: int,
) -> Result:
    """The step for a weighted sum rate. The other arguments are those of `follow_path`."""
    rows, links = step.rows, step.links
    pinned, signal_load = is_pinned(step.bounds), signal_loads(links)

    def dual_at(multipliers: Array, barrier: Array) -> Dual:
        per_link = multipliers @ rows
        users = best_beamformers(step.curvature, step.target, barrier, signal_load, per_link)
        stations = best_quantizers(links, per_link, step.proximal)
        assert users.loads is not None and users.curvature is not None
        assert stations.loads is not None and stations.curvature is not None
        return Dual(
            users.point,
            stations.point,
            users.value + stations.value + per_link @ links.offset - multipliers @ step.bounds,
            jnp.abs(users.value) + jnp.abs(stations.value),
            step.bounds - rows @ (users.loads + stations.loads),
            rows @ (users.curvature + stations.curvature) @ rows.T,
        )

    usable = jnp.isfinite(start.multipliers) & ~pinned
    multipliers = jnp.where(usable, start.multipliers, cold_multipliers(links, rows))
    start = start._replace(multipliers=multipliers)
    blank = step.target, links.noise_cost
    return follow_path(dual_at, blank, pinned, start, final_barrier, accuracy, max_steps)


def follow_path(
    dual_at: Callable[[Float[Array, " R"], Float[Array, ""]], Dual],
    like: tuple[Complex[Array, "K M d"], Complex[Array, "L N N"] | None],
    pinned: Bool[Array, " R"],
    start: PathPoint,
    final_barrier: Float[Array, ""],
    accuracy: Float[Array, ""],
    max_steps: int,
    own_weights: Float[Array, " R"] | float = 0.0,
) -> Result:
    """Follow the path down to `final_barrier`, until the squared Newton decrement is `accuracy`.

    `like` has the shapes of a result. A `pinned` multiplier stays as it starts. `own_weights` add
    to the barrier's weight on each row, for an objective that holds the logarithm of its slack.
    """
    rounding = 64 * jnp.finfo(start.multipliers.dtype).eps

    def advance(state: _State) -> _State:
        multipliers, barrier = state.result.warm_start
        dual = dual_at(multipliers, barrier)
        value = dual.value + ((barrier + own_weights) * jnp.log(multipliers)).sum()

        def newton(barrier: Array) -> tuple[Array, Array]:
            central = (barrier + own_weights) / multipliers
            gradient = jnp.where(pinned, 0, central - dual.slack)
            return gradient, jnp.maximum(dual.slack, 0.1 * central) / multipliers

        gradient, damping = newton(barrier)
        hessian = jnp.where(pinned[:, None] | pinned[None], 0, dual.curvature)
        hessian += jnp.diag(damping + rounding * jnp.diag(hessian))
        lower = jnp.maximum(barrier * _PATH_FACTOR, final_barrier)
        gradients = jnp.stack([gradient, newton(lower)[0]], 1)
        directions = jax.scipy.linalg.cho_solve(
            (jnp.linalg.cholesky(hessian, symmetrize_input=False), True), gradients
        )
        decrement = directions[:, 0] @ gradient

        rose = value >= state.value - rounding * dual.size
        descend = rose & (barrier > final_barrier) & (decrement <= len(pinned) * barrier + accuracy)
        direction = jnp.where(descend, directions[:, 1], directions[:, 0])
        direction = jnp.where(rose, direction, state.direction / 4)
        base = jnp.where(rose, multipliers, state.base)
        trial = jnp.clip(base + direction, base / _REACH, base * _REACH)
        direction *= jnp.minimum(1, _REACH / (jnp.abs(direction) / base).max())
        beamformers, change = select(rose, dual[:2], state.result[:2])
        result = Result(
            beamformers,
            change,
            PathPoint(trial, jnp.where(descend, lower, barrier)),
            state.result.newton_steps + 1,
        )
        done = rose & (barrier <= final_barrier) & (decrement <= accuracy)
        value = jnp.where(descend, -jnp.inf, jnp.where(rose, value, state.value))
        return _State(result, base, value, direction, done | (result.newton_steps >= max_steps))

    multipliers = start.multipliers
    beamformers, change = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), like)
    point = PathPoint(multipliers, jnp.maximum(start.barrier, final_barrier))
    first = Result(beamformers, change, point, jnp.int32(0))
    unknown = jnp.array(-jnp.inf, multipliers.dtype)
    state = _State(first, multipliers, unknown, jnp.zeros_like(multipliers), jnp.array(False))
    return lax.while_loop(lambda state: ~state.done, advance, state).result
