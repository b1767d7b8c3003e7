"""What the network is assumed to know of a file's channels before it gets their pilots."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Complex

from jcran.base.choices import Choice, Table
from jcran.network.drop import Prior

Channels = Complex[np.ndarray, "drops L K N M"]
PriorOfDrops = Callable[[Channels], Prior]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class FilePrior(Choice):
    """A way to take the channels' statistics from a file.

    Attributes:
        fit: Given all of a file's drops in chunks, what gives the prior of some of them.
        pooled: It is estimated from all drops, and so needs many.
    """

    fit: Callable[[Iterable[Channels]], PriorOfDrops]
    pooled: bool = False


def _of_each_drop(channels: Channels) -> Prior:
    gain = (np.abs(channels) ** 2).mean((3, 4))
    return Prior(gain, np.sqrt(gain)[..., None, None] * np.eye(channels.shape[3], dtype=complex))


def _of_all_drops(chunks: Iterable[Channels]) -> PriorOfDrops:
    total, columns = np.zeros((), complex), 0
    for chunk in chunks:
        total = total + np.einsum("slkam,slkbm->lkab", chunk, chunk.conj(), dtype=complex)
        columns += len(chunk) * chunk.shape[-1]
    values, vectors = np.linalg.eigh(total / columns)
    gain, root = values.mean(-1), vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return lambda drops: Prior(*(np.broadcast_to(x, (len(drops), *x.shape)) for x in (gain, root)))


PRIORS = Table(
    "scenario.prior",
    FilePrior(
        name="drop_gain",
        summary="Independent Rayleigh fading, at each link's mean power in that drop.",
        fit=lambda chunks: _of_each_drop,
    ),
    FilePrior(
        name="file_covariance",
        summary="Rayleigh fading, with each link's covariance over all drops of the file.",
        fit=_of_all_drops,
        pooled=True,
    ),
)
