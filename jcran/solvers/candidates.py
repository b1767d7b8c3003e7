"""Making a candidate design feasible, evaluating it, and going on beyond a convex step's answer.

Under Wyner-Ziv, exact scaling takes the links one after another. Scaling them at once leaves each
load off by some e_l. With the links' prices p_l, the objective of the exactly scaled design is then
estimated by adding sum_l (p_l e_l - |p_l| e_l^2).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, matmul
from jcran.compute.loops import branch
from jcran.model.fronthaul.vector import feasible_loads
from jcran.model.receivers.receiver import Reception
from jcran.model.reception import receive
from jcran.model.whitened import Design, Forwarded, Whitened, within_power
from jcran.optimisation.ascent import with_momentum
from jcran.solvers.convex_step import quantizers_at_prices
from jcran.solvers.surrogate import Links, build_links

_MOST_MISS_NATS = 0.3  # of a load, for an estimate to be trusted
_LEAST_LINKS = 5  # Fewer are scaled in turn as quickly, and that needs no pass at the end.


class Evaluated(NamedTuple):
    """A feasible design at the receiver. `links` is there if it has been built on the way.

    `rotation` is what scaling did to the quantizers. Designs beside this one must follow it.
    """

    design: Design
    rotation: Complex[Array, "L N N"]
    forwarded: Forwarded
    reception: Reception
    objective: Float[Array, ""]
    links: Links | None = None
    trusted: Bool[Array, ""] | bool = True

    def follow(self, other: Design) -> Design:
        return other._replace(quantizers=matmul(self.rotation, other.quantizers))


def evaluate(problem: Whitened, candidate: Design, fill: bool) -> Evaluated:
    """Scale the candidate to its `feasible_loads`, and compute the utility of its rates."""
    return _evaluated(problem.allotted(candidate), candidate, fill, at_once=False)


def _evaluated(
    problem: Whitened, candidate: Design, fill: bool, at_once: Bool[Array, ""] | bool
) -> Evaluated:
    def of_subband(flat: Whitened, own: Design) -> tuple[Design, Array, Forwarded, Reception]:
        targets = feasible_loads(flat, own, fill)
        scale = partial(flat.fronthaul.scale_to_capacity, flat, own, targets)
        design, rotation = branch(at_once, partial(scale, at_once=True), scale)
        forwarded = flat.forward(design)
        return design, rotation, forwarded, receive(flat, forwarded.signal)

    design, rotation, forwarded, reception = problem.each(of_subband, candidate)
    objective = problem.objective(problem.mean(reception.rates_nats))
    return Evaluated(design, rotation, forwarded, reception, objective)


def can_estimate(problem: Whitened) -> bool:
    fronthaul, links = problem.fronthaul, problem.channel.shape[-4]
    in_turn = fronthaul.compression.passed_at_once is not None
    return in_turn and links >= _LEAST_LINKS and fronthaul.has_separate_limits


def estimate(problem: Whitened, candidate: Design, at_once: Bool[Array, ""] | bool) -> Evaluated:
    """The objective that exact scaling would leave. Without `at_once` it is exact itself."""
    problem = problem.allotted(candidate)
    found = _evaluated(problem, candidate, True, at_once)
    links = problem.each(build_links, found.forwarded, found.reception)
    targets = problem.each(lambda flat: flat.fronthaul.capacities.links)
    spare = jnp.where(at_once, targets - links.loads_nats, 0)
    # The Lagrangian alone would overrate the design, since prices fall as loads grow.
    rise = problem.mean(links.prices * spare - jnp.abs(links.prices) * spare**2).sum()
    return found._replace(
        objective=found.objective + jnp.where(at_once, rise, 0),
        links=links,
        trusted=(jnp.abs(spare) <= _MOST_MISS_NATS).all(),
    )


def shared_links(problem: Whitened, found: Evaluated) -> Links:
    """The `Links` of each subband. A link whose bits a step can move has one price in all."""
    links = found.links or problem.each(build_links, found.forwarded, found.reception)
    if not problem.fronthaul.limits_loads:
        return links
    prices = problem.link_prices(links.prices, links.loads_nats)
    return links._replace(prices=jnp.broadcast_to(prices, links.prices.shape))


def extrapolate(before: Design, stepped: Design, kept: Int[Array, ""]) -> Design:
    ahead = with_momentum(before, stepped, kept)
    return ahead._replace(beamformers=within_power(ahead.beamformers))


def turned_quantizers(
    problem: Whitened,
    quantizers: Complex[Array, "L N N"],
    links: Links,
    bold: Bool[Array, ""] | bool,
) -> Complex[Array, "L N N"]:
    """The quantizers after a step at the links' prices: in Q, and if `bold` also in the gain."""
    if not problem.fronthaul.has_transform:
        return quantizers
    change = quantizers_at_prices(links)
    return matmul(jnp.where(bold, matmul(change, step_in_gain(links, change)), change), quantizers)


def step_in_gain(links: Links, change: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
    """The move of A that minimises the same Lagrangian: I + (I - Q) diag(1 / SQNR).

    A step in Q alone moves a dimension in proportion to its SQNR, so a faint one can neither
    fade, return nor turn. This one moves all alike.
    """
    eye = linalg.identity_like(change)
    noise = linalg.gram(adjoint(linalg.invert_lower(adjoint(change))))
    noise_share = linalg.diagonal(links.own_load)
    inverse_sqnr = noise_share / (jnp.abs(1 - noise_share) + 1e3 * jnp.finfo(noise.dtype).eps)
    move = (eye - noise) * inverse_sqnr[:, None, :]
    if links.unsent is not None:
        move = jnp.where(links.unsent[..., None], 0, move)
    reach = jnp.abs(linalg.diagonal(move)).max(-1)[:, None, None]
    return eye + move * (1 / jnp.maximum(reach, 1))
