"""How the loads, or the noise, of scalar quantizers change with the design.

An output of SQNR s costs r(s), so a link's load is a sum over its outputs. If their bits are fixed,
no load changes. A gain control then holds each s, and the quantization noise follows the signal.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model import noise
from jcran.model.compressions.compression import LoadTangent, least_load
from jcran.model.forwarding import Outputs
from jcran.model.whitened import FixedBits, Whitened


def tangent(
    problem: Whitened, outputs: Outputs, noise_cost: Complex[Array, "L N N"]
) -> tuple[LoadTangent, Complex[Array, "L N N"]]:
    """As `Compression.tangent`, and the noise cost for the convex step.

    Under fixed bits, the load at its price stands for the cost of the noise that follows the
    signal. The noise cost is then scaled to make all outputs equally dear, so that a step only
    turns them.
    """
    (quantizers, sqnr, _), fixed = outputs, problem.fixed_bits
    load = problem.compression.quantization.relaxed_load_nats
    slopes = jax.jvp(load, (sqnr,), (jnp.ones_like(sqnr),))[1]
    costs, rises, eps = linalg.diagonal(noise_cost), slopes * sqnr, jnp.finfo(sqnr.dtype).eps
    prices = costs.sum(-1) / jnp.maximum(rises.sum(-1), least_load(sqnr) / 2)
    eye = linalg.identity_like(noise_cost)
    if fixed is None:
        on_thermal = jnp.sqrt(slopes)[..., None] * quantizers
    else:
        price = jnp.maximum(prices, eps**2)[:, None]
        followed = _cost_of_signal(fixed, outputs, noise_cost[None])[0] * (1 / price)[..., None]
        root = linalg.cholesky(followed + eye * (16 * eps * followed + eps**4))
        on_thermal = matmul(adjoint(root), quantizers)
        even = jnp.sqrt(price * rises / jnp.maximum(costs, eps * price * rises))
        even = jnp.where(fixed.sqnr > 0, even, 1)
        noise_cost = even[:, :, None] * noise_cost * even[:, None]
    on_signal = contract("lpn,lnmk->lpmk", on_thermal, problem.channel)
    # The step needs it positive. Only integer bits can be that steep, whose curve is just a guide.
    own_load = eye * jnp.maximum(1 - rises, eps)[..., None]
    return LoadTangent(on_thermal, on_signal, own_load, None, prices), noise_cost


def _cost_of_signal(
    fixed: FixedBits, outputs: Outputs, noise_costs: Complex[Array, "R L N N"]
) -> Complex[Array, "R L N N"]:
    """The F with which the cost Tr(D Q) of the quantization noise changes as Tr(F Cov(A y)).

    Outputs of equal bits are kept uncorrelated by scaling them together, and others by a rotation,
    which changes no rate. Antennas are each scaled alone, and their errors' correlation is held.
    """
    sqnr = fixed.sqnr
    inverse = jnp.where(sqnr > 0, 1 / sqnr, 0)
    if fixed.antennas is None:
        return noise_costs * jnp.where(sqnr[:, :, None] == sqnr[:, None], inverse[:, None], 0)[None]
    root = outputs.error_root
    assert root is not None
    spread = contract("rlab,lnb->rlan", noise_costs, root.conj())
    costs = contract("lan,rlan->rln", linalg.invert_lower(root).conj(), spread).real
    return linalg.identity_like(noise_costs) * (jnp.maximum(costs, 0) * inverse[None])[..., None]


def cost_of_beams(
    problem: Whitened, outputs: Outputs, noise_costs: Complex[Array, "R L N N"]
) -> Float[Array, "R M M K"]:
    """For fixed bits, the packed G_rk with which cost r changes as sum_k Tr(V_k^H G_rk V_k)."""
    assert problem.fixed_bits is not None
    costs, quantizers = _cost_of_signal(problem.fixed_bits, outputs, noise_costs), outputs.rows
    passed = linalg.materialize(contract("lpn,lnmk->lpmk", quantizers, problem.channel))
    pairs = passed.conj()[:, :, None, :, None] * passed[:, None, :, None]
    loads = matmul(costs.reshape(len(costs), -1), pairs.reshape(costs[0].size, -1))
    loads = linalg.pack(loads).reshape(len(costs), *pairs.shape[3:])
    if problem.error is None:
        return loads
    gains = contract(
        "lpa,rlpb->rlab", quantizers.conj(), contract("rlpq,lqb->rlpb", costs, quantizers)
    )
    return linalg.plus_power(loads, noise.error_power(problem.error, gains))
