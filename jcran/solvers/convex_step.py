"""The paper's convex step for a weighted sum rate. It minimises

    sum_k (Tr(V_k^H F_k V_k) - 2 Re Tr(B_k^H V_k)) + sum_m Tr(D_m Q_m)

within the users' powers, and with the bounds on the loads within their limits. Given the links'
multipliers, V and Q have closed forms, so a Newton step of the barrier solver has the size L.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float

from jcran.compute import linalg
from jcran.optimisation.barrier import Accuracy, Dual, PathPoint, follow_path
from jcran.solvers.lagrangian import Proximal, best_beamformers, best_quantizers
from jcran.solvers.surrogate import Links

# The beamformers, and the matrices that the quantizers are to be multiplied by.
Answer = tuple[Complex[Array, "K M d"], Complex[Array, "L N N"]]


class ConvexStep(NamedTuple):
    """Minimise the quadratic plus the links' noise cost, subject to `rows @ loads <= bounds`."""

    curvature: Complex[Array, "K M M"]
    target: Complex[Array, "K M d"]
    links: Links
    rows: Float[Array, "R L"]
    bounds: Float[Array, " R"]
    proximal: Proximal | None = None


def _positive_prices(links: Links) -> Float[Array, " L"]:
    return jnp.maximum(links.prices, jnp.finfo(links.prices.dtype).eps ** 2)


def cold_multipliers(links: Links, rows: Float[Array, "R L"]) -> Float[Array, " R"]:
    """Share each link's price among the constraints that cover it."""
    return (rows * (_positive_prices(links) / rows.sum(0))[None]).sum(1) / rows.sum(1)


def is_pinned(bounds: Float[Array, " R"]) -> Bool[Array, " R"]:
    """Mask of the limits too small for rounding to resolve. Their prices are their multipliers."""
    return bounds < linalg.by_precision(bounds, 1e-4, 5e-2)


def signal_loads(links: Links) -> Float[Array, "L M M K"]:
    """G_lk, packed."""
    seen = links.signal_root
    loads = linalg.pack(linalg.contract("lpak,lpbk->labk", seen.conj(), seen))
    return loads if links.error_load is None else linalg.plus_power(loads, links.error_load)


def priced_load(links: Links) -> Complex[Array, "K M M"]:
    """sum_l price_l G_lk: what user k's beam costs on the links."""
    prices, root = _positive_prices(links), links.signal_root
    priced = root * prices[:, None, None, None]
    load = linalg.inner_by_user(*(each.reshape(-1, *root.shape[2:]) for each in (priced, root)))
    return (
        load if links.error_load is None else linalg.plus_identity(load, prices @ links.error_load)
    )


def at_prices(step: ConvexStep, barrier: Float[Array, ""]) -> Answer:
    """The answer with the links' prices for multipliers, if each link has a limit of its own.

    The prices are the exact multipliers at a stationary design, and near them elsewhere.
    """
    users = best_beamformers(step.curvature + priced_load(step.links), step.target, barrier)
    return users.point, quantizers_at_prices(step.links, step.proximal)


def quantizers_at_prices(links: Links, proximal: Proximal | None = None) -> Complex[Array, "L N N"]:
    return best_quantizers(links, _positive_prices(links), proximal).point


def solve(step: ConvexStep, start: PathPoint, wanted: Accuracy) -> tuple[Answer, PathPoint]:
    """The answer by the barrier solver, and the next step's warm start."""
    rows, links = step.rows, step.links
    pinned, signal_load = is_pinned(step.bounds), signal_loads(links)

    def dual_at(multipliers: Array, barrier: Array) -> Dual:
        per_link = multipliers @ rows
        users = best_beamformers(step.curvature, step.target, barrier, signal_load, per_link)
        stations = best_quantizers(links, per_link, step.proximal)
        return Dual(
            (users.point, stations.point),
            users.value + stations.value + per_link @ links.offset - multipliers @ step.bounds,
            jnp.abs(users.value) + jnp.abs(stations.value),
            step.bounds - rows @ (users.loads + stations.loads),
            rows @ (users.curvature + stations.curvature) @ rows.T,
        )

    usable = jnp.isfinite(start.multipliers) & ~pinned
    multipliers = jnp.where(usable, start.multipliers, cold_multipliers(links, rows))
    start = start._replace(multipliers=multipliers)
    blank = step.target, links.noise_cost
    return follow_path(dual_at, blank, pinned, start, wanted)[:2]
