"""Joining a drop's fading draws and subbands, so that its placement counts once."""

import numpy as np

from jcran.simulation.plan import Plan

Rows = dict[str, np.ndarray]

_LEAST_SAMPLES_AT_ONCE = 64
_WORST = ("status", "overload_mbps", "gap")
_OF_SLOTS = "share scheduled beamformers quantizers bits decoding_order decompression_order "
_OF_SLOTS += "precoders quantization_noise compression_order"


def _draws_at_once(plan: Plan, drops: int) -> int:
    """Enough to fill the cores, and too few to fill the memory, unless a scheme joins them all."""
    block = plan.source.draws_a_block
    size = block * -(-_LEAST_SAMPLES_AT_ONCE // (drops * block * plan.source.subbands))
    return max(min(size, plan.source.fading_draws), *map(plan.joined_draws, plan.cases))


def groups(plan: Plan, drops: int) -> list[range]:
    """The draws to solve together."""
    size, draws = _draws_at_once(plan, drops), plan.source.fading_draws
    return [range(start, min(start + size, draws)) for start in range(0, draws, size)]


def samples_at_once(plan: Plan, drops: int) -> int:
    return drops * _draws_at_once(plan, drops) * plan.source.subbands


def over_draws(parts: list[Rows], subbands: int = 1) -> Rows:
    """Average consecutive groups of draws, given arrays [drop, sample, scheme, fronthaul, ...].

    The samples are each draw's subbands. A failed one's NaN reaches the mean. Each sample's slots
    follow those of the sample before.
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
        if name == "load_mbps" and subbands > 1:
            by_subband = array.reshape(len(array), -1, subbands, *array.shape[2:]).mean(1)
            rows["subband_load_mbps"] = np.moveaxis(by_subband, 1, -2) / subbands
    return rows
