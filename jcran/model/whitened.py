"""The problem as the solvers see it: unit noise, unit power, nats, users and BSs in order."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.schema import STATIC
from jcran.compute import linalg
from jcran.model import clusters
from jcran.model.compressions.compression import Capacities, Compression
from jcran.model.receivers.receiver import Receiver
from jcran.model.utilities import weighted_sum
from jcran.model.utilities.utility import Utility


class FixedBits(NamedTuple):
    """Each output's SQNR, highest first unless there is no transform, and zero if it is not sent.

    Without a transform, row n of `antennas` picks the signal of antenna n.
    """

    sqnr: Float[Array, "L N"]
    antennas: Complex[Array, "L N N"] | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Whitened:
    """Users are in decoding order and BSs in decompression order.

    Users lie on the channel's last axis, along which the small-matrix arithmetic vectorises.
    `members` lists each user's BSs in ascending order, padded with L. A design without quantizers
    has no use for `capacities_nats` and `compression`. With `square_root`, the usual choice in
    float32, no covariance is formed: that is slower, but keeps its accuracy at high SNR.
    `error` is the covariance of the channel's estimation error, packed. With `fixed_bits`, the
    bits are no longer part of the design.
    """

    channel: Complex[Array, "L N M K"]
    weights: Float[Array, " K"]
    capacities_nats: Capacities
    members: Int[Array, "K c"] | None
    streams: int = dataclasses.field(metadata=STATIC)
    receiver: Receiver = dataclasses.field(metadata=STATIC)
    compression: Compression = dataclasses.field(metadata=STATIC)
    square_root: bool = dataclasses.field(metadata=STATIC)
    utility: Utility = dataclasses.field(default=weighted_sum.UTILITY, metadata=STATIC)
    error: Float[Array, "L N N K"] | None = None
    fixed_bits: FixedBits | None = None

    def replace(self, **changes: Any) -> "Whitened":
        return dataclasses.replace(self, **changes)


class Design(NamedTuple):
    """The beamformers V and the quantizers A: a BS forwards A y + CN(0, I)."""

    beamformers: Complex[Array, "K M d"]
    quantizers: Complex[Array, "L N N"] | None


def received(problem: Whitened, beamformers: Complex[Array, "K M d"]) -> Complex[Array, "L N K d"]:
    """H_lk V_k."""
    users_last = linalg.materialize(beamformers.transpose(1, 2, 0))
    return linalg.materialize(linalg.contract("lnmk,mdk->lnkd", problem.channel, users_last))


def membership(problem: Whitened) -> Bool[Array, "K L"]:
    """Whether user k is decoded from BS l."""
    stations, *_, users = problem.channel.shape
    if problem.members is None:
        return jnp.ones((users, stations), bool)
    return clusters.membership(problem.members, stations)
