"""Scaling a candidate design to the links' capacities, and evaluating its objective.

Under Wyner-Ziv, exact scaling takes the links one after another. Scaling them at once leaves each
load off by some e_l. With the links' prices p_l, the objective of the exactly scaled design is then
estimated by adding sum_l (p_l e_l - |p_l| e_l^2).
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jcran.compute import linalg
from jcran.model import fronthaul
from jcran.model.forwarding import Forwarded, forward
from jcran.model.receivers.receiver import Reception
from jcran.model.reception import receive
from jcran.model.whitened import Design, Whitened
from jcran.solvers import surrogate
from jcran.solvers.loop import branch
from jcran.solvers.proposal import Proposal

_MOST_MISS_NATS = 0.3  # of a load, for an estimate to be trusted
_LEAST_LINKS = 5  # Fewer are scaled in turn as quickly, and that needs no pass at the end.


class Scored(NamedTuple):
    """`links` is there if it has been built on the way."""

    proposal: Proposal
    forwarded: Forwarded
    reception: Reception
    objective: Float[Array, ""]
    links: surrogate.Links | None = None
    trusted: Bool[Array, ""] | bool = True


def score(problem: Whitened, proposal: Proposal, fill: bool) -> Scored:
    """Make the candidate feasible, and evaluate the utility of its exact rates."""
    return _score(problem, proposal, fill, at_once=False)


def can_estimate(problem: Whitened, design: Design) -> bool:
    if design.quantizers is None or problem.compression.passed_at_once is None:
        return False
    return len(design.quantizers) >= _LEAST_LINKS and fronthaul.has_separate_limits(problem)


def estimate(problem: Whitened, proposal: Proposal, at_once: Bool[Array, ""] | bool) -> Scored:
    """The objective that exact scaling would leave. Without `at_once` it is exact itself."""
    scored = _score(problem, proposal, True, at_once)
    links = surrogate.build_links(problem, scored.forwarded, scored.reception)
    spare = jnp.where(at_once, problem.capacities_nats.links - links.loads_nats, 0)
    # The Lagrangian alone would overrate the design, since prices fall as loads grow.
    rise = (links.prices * spare - jnp.abs(links.prices) * spare**2).sum()
    return scored._replace(
        objective=scored.objective + jnp.where(at_once, rise, 0),
        links=links,
        trusted=(jnp.abs(spare) <= _MOST_MISS_NATS).all(),
    )


def _score(
    problem: Whitened, proposal: Proposal, fill: bool, at_once: Bool[Array, ""] | bool
) -> Scored:
    candidate, stepped, warm_start = proposal
    if stepped.quantizers is not None:
        targets = fronthaul.feasible_loads(problem, candidate, fill)
        scale = partial(fronthaul.scale_to_capacity, problem, candidate, targets)
        candidate, change = branch(at_once, partial(scale, at_once=True), scale)
        stepped = stepped._replace(quantizers=linalg.matmul(change, stepped.quantizers))
    forwarded = forward(problem, candidate)
    reception = receive(problem, forwarded.signal)
    objective = problem.utility.equivalent_rate(problem.weights, reception.rates_nats)
    return Scored(Proposal(candidate, stepped, warm_start), forwarded, reception, objective)
