"""Single-user compression: each BS's load is log |I + A_l Cov(y_l) A_l^H|."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Int

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.compressions.compression import (
    Compression,
    LoadTangent,
    fit_each_link,
    least_load,
)


def _root(
    signal: Complex[Array, "L N K d"], members: Int[Array, "K c"] | None, square_root: bool
) -> Complex[Array, "L N N"]:
    """Always by square roots in float32: that is cheap here, and a BS hears at a high SNR."""
    return roots.covariance_root(signal.reshape(*signal.shape[:2], -1))


def _tangent(
    inverse_root: Complex[Array, "L N N"],
    whitener: Complex[Array, "L N N"],
    gain: Complex[Array, "L N N"],
    channel: Complex[Array, "L N M K"],
    noise_cost: Complex[Array, "L N N"],
) -> LoadTangent:
    on_thermal = matmul(inverse_root, gain)
    on_signal = contract("lpn,lnmk->lpmk", on_thermal, channel)
    own_load = linalg.gram(adjoint(matmul(inverse_root, whitener)))
    slopes = jnp.maximum(gain.shape[-1] - linalg.trace(own_load), least_load(gain) / 2)
    return LoadTangent(on_thermal, on_signal, own_load, None, linalg.trace(noise_cost) / slopes)


COMPRESSION = Compression(
    name="single_user",
    summary="Each BS compresses on its own.",
    root=_root,
    decompress=lambda root, step, links: step(root, links)[0],
    tangent=_tangent,
    known_links=lambda stations, members: None,
    default_order=lambda entropy, capacity: jnp.arange(len(capacity)),
    side_information=False,
    achievable=True,
    limited_sums=lambda loads: loads,
    fit_loads=fit_each_link,
)
