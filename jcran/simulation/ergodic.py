"""Joining the results of a drop's fading draws, so that the placement is one sample."""

import numpy as np

Rows = dict[str, np.ndarray]

_LEAST_SAMPLES_AT_ONCE = 64
_WORST = ("status", "overload_mbps", "gap")
_OF_SLOTS = "share scheduled beamformers quantizers bits decoding_order decompression_order"


def groups(drops: int, draws: int) -> list[range]:
    """The draws to solve together: enough to fill the cores, and too few to fill the memory."""
    size = -(-_LEAST_SAMPLES_AT_ONCE // drops)
    return [range(start, min(start + size, draws)) for start in range(0, draws, size)]


def samples_at_once(drops: int, draws: int) -> int:
    return drops * len(groups(drops, min(draws, _LEAST_SAMPLES_AT_ONCE))[0])


def over_draws(parts: list[Rows]) -> Rows:
    """Average consecutive groups of draws, given arrays [drop, draw, scheme, fronthaul, ...].

    A failed draw's NaN reaches the mean. Each draw's slots follow those of the draw before.
    """
    rows = {}
    for name in parts[0]:
        array = np.concatenate([part[name] for part in parts], 1)
        if name in _WORST:
            rows[name] = np.fmax.reduce(array, 1)
        elif name in _OF_SLOTS.split():
            slots = np.concatenate(array.swapaxes(0, 1), 3)
            rows[name] = slots / array.shape[1] if name == "share" else slots
        else:
            rows[name] = array.mean(1)
    return rows
