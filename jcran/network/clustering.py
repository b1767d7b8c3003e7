"""Which BSs each user is decoded from."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.checks import Tensor


def disjoint_groups(positions: Complex[np.ndarray, " L"], size: int) -> Int[np.ndarray, " L"]:
    """Label compact groups of `size` BSs. One is smaller where the size does not divide L.

    Groups are peeled off from the rim, then BSs swap groups while that draws the groups tighter.
    """
    distance = np.abs(positions[:, None] - positions[None]).round(9) ** 2
    labels = np.full(len(positions), -1)
    while (free := np.flatnonzero(labels < 0)).size:
        outermost = free[np.argmax(distance[np.ix_(free, free)].sum(1).round(6))]
        labels[free[np.argsort(distance[outermost, free], kind="stable")[:size]]] = labels.max() + 1
    while True:
        to_group = distance @ (labels[:, None] == labels[None])
        move = to_group - np.diag(to_group)[:, None]
        change = np.where(labels[:, None] == labels[None], 0, move + move.T - 2 * distance).round(6)
        first, second = np.unravel_index(change.argmin(), change.shape)
        if change[first, second] >= 0:
            return labels
        labels[[first, second]] = labels[[second, first]]


def disjoint(
    groups: Int[Tensor, " L"], serving: Int[Tensor, "*batch K"]
) -> Bool[Tensor, "*batch K L"]:
    """Clusters in which a user is decoded from its serving BS's group."""
    return np.asarray(groups)[np.asarray(serving)][..., None] == np.asarray(groups)


def user_centric(closeness: Float[Tensor, "*batch K L"], size: int) -> Bool[Tensor, "*batch K L"]:
    """Clusters in which a user is decoded from its `size` closest BSs."""
    return (-closeness).argsort(-1, stable=True).argsort(-1) < size


def dynamic_cooperation(
    gain: Float[Array, "L K"], pilot: Int[Array, " K"], pilots: int
) -> Bool[Array, "K L"]:
    """DCC clusters: a BS serves the strongest user on each pilot, and any whose best BS it is."""
    stations, users = gain.shape
    on_pilot = pilot[None] == jnp.arange(pilots)[:, None]
    strongest = jnp.where(on_pilot[None], gain[:, None], -1).argmax(2)
    chosen = strongest.T[pilot] == jnp.arange(users)[:, None]
    return chosen | (gain.argmax(0)[:, None] == jnp.arange(stations)[None])
