"""Wyner-Ziv coding: a BS's load is conditioned on the earlier BSs of its cluster."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Int

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.clusters import membership
from jcran.model.compressions.compression import (
    Compression,
    LinkStep,
    LoadTangent,
    fit_each_link,
    least_load,
)


def _together(stations: int, members: Int[Array, "K c"] | None) -> Bool[Array, "L L"]:
    """Whether two BSs are in one cluster."""
    if members is None:
        return jnp.ones((stations, stations), bool)
    member = membership(members, stations)
    return (member[:, :, None] & member[:, None]).any(0) | jnp.eye(stations, dtype=bool)


def _root(
    signal: Complex[Array, "L N K d"], members: Int[Array, "K c"] | None, square_root: bool
) -> Complex[Array, "LN LN"]:
    stations, antennas = signal.shape[:2]
    coupled = None
    if members is not None:
        coupled = _together(stations, members).repeat(antennas, 0).repeat(antennas, 1)
    return roots.covariance_root(signal.reshape(stations * antennas, -1), square_root, coupled)


def _decompress(root: Complex[Array, "LN LN"], step: LinkStep, links: Any) -> Any:
    stations = len(jax.tree.leaves(links)[0])

    def one_link(root: Array, link: tuple[Array, Any]) -> tuple[Array, Any]:
        """`root` is a square root of the covariance of all y given the BSs so far."""
        outputs, condition = step(root.reshape(stations, -1, len(root))[link[0]], link[1])
        return condition(root), outputs

    return lax.scan(one_link, root, (jnp.arange(stations), links))[1]


def _passed_at_once(
    quantizers: Complex[Array, "L N N"],
    signal: Complex[Array, "L N K d"],
    members: Int[Array, "K c"] | None,
) -> Complex[Array, "L N N"]:
    """Off its diagonal blocks, the root of all that is forwarded holds what earlier links tell."""
    stations, antennas = signal.shape[:2]
    passed = contract("lpn,lnkd->lpkd", quantizers, signal).reshape(stations * antennas, -1)
    total = linalg.gram(passed).reshape(stations, antennas, stations, antennas)
    own = jnp.eye(stations, dtype=bool)[:, None, :, None]
    total = jnp.where(_together(stations, members)[:, None, :, None], total, 0)
    total += jnp.where(own, linalg.gram(quantizers)[:, :, None], 0)
    flat = total.reshape(len(passed), -1)
    root = linalg.cholesky(flat + linalg.identity_like(flat)).reshape(total.shape)
    told = linalg.gram(jnp.where(own, 0, root).reshape(stations, antennas, -1))
    alone = jnp.where(own, total, 0).sum(2)
    rounding = 16 * jnp.finfo(alone.dtype).eps * linalg.identity_like(alone) * alone
    return linalg.cholesky(alone - told + rounding)


def _tangent(
    inverse_root: Complex[Array, "LN LN"],
    whitener: Complex[Array, "L N N"],
    gain: Complex[Array, "L N N"],
    channel: Complex[Array, "L N M K"],
    noise_cost: Complex[Array, "L N N"],
) -> LoadTangent:
    stations, antennas = channel.shape[:2]
    inverse_root = inverse_root.reshape(stations, antennas, stations, antennas)
    on_noise = contract("lpmq,mqn->lmpn", inverse_root, whitener)
    on_thermal = contract("lpmq,mqn->lpmn", inverse_root, gain)
    flat = channel.reshape(stations * antennas, -1)
    on_signal = matmul(on_thermal.reshape(len(flat), -1), flat).reshape(channel.shape)
    noise_load = linalg.gram(adjoint(on_noise))
    own_load = noise_load[jnp.arange(stations), jnp.arange(stations)]
    # Entry (l, m) is the rise of load l when Q_m shrinks by one neper.
    slopes = antennas * jnp.eye(stations, dtype=gain.real.dtype) - linalg.trace(noise_load)
    least = least_load(gain) / 2
    slopes = jnp.where(jnp.eye(stations, dtype=bool), jnp.maximum(slopes, least), slopes)
    prices = lax.linalg.triangular_solve(slopes, linalg.trace(noise_cost)[None], lower=True)[0]
    return LoadTangent(on_thermal, on_signal, own_load, noise_load, prices)


COMPRESSION = Compression(
    name="wyner_ziv",
    summary="BSs decompressed earlier are side information. Each link keeps its own limit.",
    root=_root,
    decompress=_decompress,
    passed_at_once=_passed_at_once,
    tangent=_tangent,
    known_links=lambda stations, members: jnp.tril(_together(stations, members), -1),
    # The paper's heuristic: first the BS whose capacity most exceeds what it hears.
    default_order=lambda entropy, capacity: jnp.argsort(entropy - jnp.minimum(capacity, 1e4)),
    side_information=True,
    achievable=True,
    limited_sums=lambda loads: loads,
    fit_loads=fit_each_link,
)
