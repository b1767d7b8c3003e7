"""Working on each user's own cluster. `members` lists its BSs in ascending order, padded with L."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Complex, Int

from jcran.compute import linalg


class ClusterView(NamedTuple):
    """What each user's receiver sees.

    Attributes:
        rows: Where its cluster lies among the L N antennas. Padding points past their end.
        absent: Entry (k, j) says that user j does not interfere when user k is decoded.
    """

    rows: Int[Array, "K cN"]
    absent: Bool[Array, "K K"]


def membership(members: Int[Array, "K c"], stations: int) -> Bool[Array, "K L"]:
    return (members[:, :, None] == jnp.arange(stations)[None, None]).any(1)


def antenna_rows(members: Int[Array, "K c"], antennas: int) -> Int[Array, "K cN"]:
    rows = members[:, :, None] * antennas + jnp.arange(antennas)[None, None]
    return rows.reshape(len(rows), -1)


def in_cluster(
    array: Complex[Array, "LN K p"], rows: Int[Array, "K cN"]
) -> Complex[Array, "K cN p"]:
    """Each user's own columns, on its own cluster's antennas."""
    return array.at[rows, jnp.arange(len(rows))[:, None]].get(mode="fill", fill_value=0)


def blocks_of(
    covariance: Complex[Array, "LN LN"], members: Int[Array, "K c"], antennas: int
) -> Complex[Array, "K cN cN"]:
    """Each user's cluster's part. It is gathered a pair of BSs at a time, which is faster."""
    stations, size = len(covariance) // antennas, members.shape[1] * antennas
    pairs = covariance.reshape(stations, antennas, stations, antennas).swapaxes(1, 2)
    parts = linalg.materialize(pairs).at[members[:, :, None], members[:, None]]
    return parts.get(mode="fill", fill_value=0).swapaxes(2, 3).reshape(-1, size, size)


def masked_sum(
    mask: Bool[Array, "K K"], hermitian: Complex[Array, "K n n"]
) -> Complex[Array, "K n n"]:
    """Entry k is the sum of the matrices j for which mask[k, j] holds."""
    packed = linalg.pack(hermitian)
    return linalg.unpack(linalg.contract("kj,jab->kab", mask.astype(packed.dtype), packed))


def sharing_a_station(clusters: Bool[Array, "*batch K L"]) -> Bool[Array, "*batch K K"]:
    """Whether two users' clusters have a BS in common."""
    counts = clusters.astype("float32")
    return counts @ counts.swapaxes(-1, -2) > 0
