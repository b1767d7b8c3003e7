"""The problem as the solvers see it: unit noise, unit power, nats, users and BSs in order."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg


@dataclass(frozen=True)
class Mode:
    """The choices that shape a compiled kernel. No `compression` means no quantizers at all."""

    receiver: str
    compression: str | None
    streams: int

    @property
    def side_information(self) -> bool:
        return self.compression in ("wyner_ziv", "wyner_ziv_pooled")

    @property
    def pooled(self) -> bool:
        return self.compression == "wyner_ziv_pooled"


class Whitened(NamedTuple):
    """Users are in decoding order and BSs in decompression order.

    Users lie on the channel's last axis, along which the small-matrix arithmetic vectorises.
    `members` lists each user's BSs in ascending order, padded with L. A load above
    `ceiling_nats` gains nothing: quantization noise is by then lost in the thermal noise.
    """

    channel: Complex[Array, "L N M K"]
    weights: Float[Array, " K"]
    capacity_nats: Float[Array, " L"]
    ceiling_nats: Float[Array, " L"]
    total_nats: Float[Array, ""] | None = None
    members: Int[Array, "K c"] | None = None


class Design(NamedTuple):
    """The beamformers V and the quantizers A: a BS forwards A y + CN(0, I)."""

    beamformers: Complex[Array, "K M d"]
    quantizers: Complex[Array, "L N N"] | None


def received(problem: Whitened, beamformers: Complex[Array, "K M d"]) -> Complex[Array, "L N K d"]:
    """H_lk V_k."""
    return linalg.contract("lnmk,kmd->lnkd", problem.channel, beamformers)


def membership(problem: Whitened) -> Bool[Array, "K L"]:
    """Whether user k is decoded from BS l."""
    stations, *_, users = problem.channel.shape
    if problem.members is None:
        return jnp.ones((users, stations), bool)
    return (problem.members[:, :, None] == jnp.arange(stations)[None, None]).any(1)
