"""From a design as the solvers keep it to what its quantizers can really send."""

import jax.numpy as jnp

from jcran.model import allocation, fronthaul
from jcran.model.compressions.compression import Capacities
from jcran.model.forwarding import forward, output_powers
from jcran.model.noise import noise_under
from jcran.model.whitened import Design, FixedBits, Whitened, received


def needs_rounding(problem: Whitened) -> bool:
    return problem.compression.quantization.quantizer.integer_bits and problem.fixed_bits is None


def rounded(problem: Whitened, design: Design) -> Whitened:
    """The problem with fixed integer bits: those that add least noise to a feasible design."""
    outputs, unsent = forward(problem, design).outputs, fronthaul.unsent_outputs(problem)
    assert outputs is not None
    worth = -jnp.sort(-outputs.sqnr)
    worth = worth if unsent is None else jnp.where(unsent, 0, worth)
    links, ceiling, total = problem.capacities_nats
    if total is not None:
        links = allocation.of_budget(fronthaul.feasible_loads(problem, design, False), links, total)
    sqnr = allocation.in_integer_bits(problem.compression.quantization, worth, links)
    return problem.replace(capacities_nats=Capacities(links, ceiling), fixed_bits=FixedBits(sqnr))


def as_sent(problem: Whitened, design: Design) -> Design:
    """Round a feasible design's bits, and set to zero each output that is not sent."""
    if not problem.compression.quantization.constrained:
        return design
    if needs_rounding(problem):
        problem = rounded(problem, design)
    targets = fronthaul.feasible_loads(problem, design, fill=True)
    return fronthaul.scale_to_capacity(problem, design, targets, traces=False)[0]


def at_least_bits(problem: Whitened, design: Design) -> Design:
    """Scale each row of A up to the SQNR of the fewest bits that reach its own."""
    beamformers, rows = design
    assert rows is not None
    given = output_powers(rows, received(problem, beamformers), noise_under(problem, beamformers))
    sqnr = problem.compression.quantization.reached(given)
    gain = jnp.where(given > 0, sqnr, 1) / jnp.where(given > 0, given, 1)
    return Design(beamformers, jnp.sqrt(gain)[..., None] * rows)
