"""How strong a set of channels is, and which users and BSs have none."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Int

_MOST_NAMED = 10


class Survey(NamedTuple):
    """Gains are the mean ``|h|^2`` of a user's strongest link, over users and drops.

    Attributes:
        least: The least gain, zeros included.
        weakest, typical: The least gain, and the median of the drops' medians, without zeros.
        silent_users, silent_stations: For each, the drops in which its channel is all zero.
    """

    least: float
    weakest: float
    typical: float
    greatest: float
    drops: int
    silent_users: Int[np.ndarray, " K"]
    silent_stations: Int[np.ndarray, " L"]

    def warnings(self) -> list[str]:
        return [
            self._name(counts, plural) + effect
            for counts, plural, effect in (
                (self.silent_users, "users", "They count in the percentiles, at a rate of zero"),
                (self.silent_stations, "BSs", "They count as cells, and so lower the cell rate"),
            )
            if counts.any()
        ]

    def _name(self, counts: Int[np.ndarray, " n"], plural: str) -> str:
        indices = np.flatnonzero(counts)
        named = [
            str(i) + f" (in {counts[i]} of {self.drops} drops)" * int(counts[i] < self.drops)
            for i in indices[:_MOST_NAMED]
        ] + ["..."] * (len(indices) > _MOST_NAMED)
        return (
            f"the channel is all zero for {len(indices)} of {len(counts)} {plural}, "
            f"counted from 0: {', '.join(named)}. "
        )


def survey(chunks: Iterable[Complex[np.ndarray, "drops L K N M"]]) -> Survey:
    weakest, greatest, drops, medians = math.inf, 0.0, 0, []
    silent_users = silent_stations = np.zeros(1, int)
    for channels in chunks:
        # Squares of small single-precision channels would underflow.
        with np.errstate(over="ignore"):
            power = np.square(channels.real, dtype=float) + np.square(channels.imag, dtype=float)
            links = power.mean(axis=(3, 4))
        gains = np.sort(links.max(axis=1))
        zeros = (gains == 0).sum(1)
        middle = gains[np.arange(len(gains)), (zeros + gains.shape[1] - 1) // 2]
        medians.append(middle[middle > 0])
        weakest = min(weakest, float(gains[gains > 0].min(initial=math.inf)))
        greatest = max(greatest, float(gains.max()))
        silent_users = silent_users + (~links.any(1)).sum(0)
        silent_stations = silent_stations + (~links.any(2)).sum(0)
        drops += len(channels)
    typical = float(np.quantile(np.concatenate(medians), 0.5, method="lower")) if greatest else 0.0
    weakest = min(weakest, greatest)
    least = 0.0 if silent_users.any() else weakest
    return Survey(least, weakest, typical, greatest, drops, silent_users, silent_stations)
