"""The search for the least fronthaul at which a scheme's mean cell rate reaches a target.

It solves the study's drops at some of a fixed list of candidate capacities, until two neighbours
enclose the target. It never reads the capacities that the study lists, so they cannot move it.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jcran.schemes.scheme import Scheme
from jcran.simulation import bit_steps
from jcran.simulation.chunk import NOT_RUN
from jcran.simulation.plan import Plan

_CANDIDATES_AN_OCTAVE = 12
_LEAST_MBPS = 2.0**-20
_MOST_BITS = 64  # for a complex sample of each antenna: as good as no limit
# These two only steer the first two solves.
_FIRST_MBPS_A_TARGET_MBPS, _TARGETS_AN_E_FOLD = 1.5, 0.5

# From a sample of each drop and the drops' realisations, to their mean and its interval's ends.
MeanInterval = Callable[[np.ndarray, np.ndarray], tuple[float, float, float]]


class Solved(NamedTuple):
    """One scheme at one capacity. A failed drop's rate is NaN."""

    cell_rate_mbps: Float[np.ndarray, " drops"]
    status: Int[np.ndarray, " drops"]


class Found(NamedTuple):
    """What the search stores for a scheme. docs/planning.md describes its columns."""

    needed_mbps: float
    needed_low_mbps: float
    needed_high_mbps: float
    reached_mbps: float
    needed_by_drop_mbps: Float[np.ndarray, " drops"]
    needed_status: Int[np.ndarray, " drops"]


def candidates_mbps(plan: Plan, scheme: Scheme) -> Float[np.ndarray, " candidates"]:
    """Mean capacities 6 % apart or, with integer bits, those at which a further bit fits."""
    integer_bits, shares = scheme.quantization.quantizer.integer_bits, plan.link_shares(scheme)
    if integer_bits and scheme.split_row.trained_by is None:
        return bit_steps.mean_steps_mbps(plan, scheme)
    mbps_a_bit = plan.source.shape[2] * plan.study.scenario.bandwidth_mhz
    ends = _CANDIDATES_AN_OCTAVE * np.log2(
        [_LEAST_MBPS, _MOST_BITS * mbps_a_bit / shares[shares > 0].min()]
    )
    spaced = 2 ** (np.arange(ends[0], ends[1] + 1) / _CANDIDATES_AN_OCTAVE)
    if not integer_bits:
        return spaced
    # A trained split moves its links' steps with every capacity, so they cannot be listed.
    first = bit_steps.mean_steps_mbps(plan, scheme)[0]
    return np.unique(bit_steps.rounded_up(np.maximum(spaced, first)))


def search(
    solve: Callable[[int], Solved],
    candidates: Float[np.ndarray, " candidates"],
    in_steps: bool,
    rate_mbps: float,
    rival: Solved,
    interval: Callable[[Float[np.ndarray, " drops"]], tuple[float, float, float]],
) -> Found:
    """Find where the mean cell rate exceeds the `rival`'s by `rate_mbps`.

    The ends of the answer's interval are where the two ends of that excess's `interval` get there.
    `solve` takes a candidate's index. With `in_steps` the rate rises only at the candidates.
    """
    solved: dict[int, Solved] = {}

    def excess(index: int) -> Float[np.ndarray, " drops"]:
        if index not in solved:
            solved[index] = solve(index)
        return solved[index].cell_rate_mbps - rival.cell_rate_mbps

    @functools.cache
    def gaps(index: int) -> Float[np.ndarray, " 3"]:
        samples = excess(index)
        # A scheme that sends nothing surely misses, though its rates may have no interval.
        return np.subtract(interval(samples) if samples.any() else (0, 0, 0), rate_mbps)

    def root(end: int) -> tuple[float, list[int]]:
        known = {index: gaps(index)[end] for index in solved}
        pair = _enclose(lambda index: gaps(index)[end], known, candidates, target_mbps)
        at_pair = [gaps(index)[end] for index in pair]
        if not at_pair[-1] >= 0:
            return (math.inf if at_pair[-1] < 0 else math.nan), pair
        pair = pair[-1:] if in_steps else pair
        return float(np.interp(0, at_pair[-len(pair) :], candidates[pair])), pair

    target_mbps = max(_LEAST_MBPS, rate_mbps + interval(rival.cell_rate_mbps)[0])
    value, pair = root(0)
    status = np.max([rival.status, *(solved[index].status for index in pair)], 0)
    reached = interval(solved[pair[-1]].cell_rate_mbps)[0]
    by_drop = np.full(len(status), math.inf if math.isinf(value) else math.nan)
    if len(pair) == 2:
        (low, high), (below, above) = candidates[pair], map(excess, pair)
        slope = (gaps(pair[1])[0] - gaps(pair[0])[0]) / (high - low)
        at_value = below + (above - below) * (value - low) / (high - low)
        by_drop, reached = value - (at_value - rate_mbps) / slope, target_mbps
    return Found(value, root(2)[0], root(1)[0], reached, by_drop, status)


def _enclose(
    gap: Callable[[int], float],
    known: dict[int, float],
    candidates: Float[np.ndarray, " candidates"],
    target_mbps: float,
) -> list[int]:
    """The two neighbouring candidates between which `gap` turns from negative, given some values.

    Only one is returned where that happens before the first or after the last, or a gap is NaN.
    """
    logs = np.log(candidates)
    while not (unknown := [index for index in known if math.isnan(known[index])]):
        above = min((index for index in known if known[index] >= 0), default=len(logs))
        below = max((index for index in known if index < above), default=-1)
        if above == below + 1:
            return [index for index in (below, above) if index in known]
        guess = _secant({logs[index]: known[index] for index in known}, target_mbps)
        if above < len(logs) and not logs[max(below, 0)] <= guess <= logs[above]:
            guess = (logs[below] + logs[above]) / 2 if below >= 0 else logs[above] - 1
        inside = logs[below + 1 : above]
        index = below + 1 + int(np.abs(inside - min(guess, logs[-1])).argmin())
        known = known | {index: gap(index)}
    return unknown[:1]


def _secant(gaps: dict[float, float], target_mbps: float) -> float:
    """The log capacity of a root, from the two smallest gaps. It is inf unless they rise."""
    if not gaps:
        return math.log(_FIRST_MBPS_A_TARGET_MBPS * target_mbps)
    first, *others = sorted(gaps, key=lambda at: abs(gaps[at]))
    slope = _TARGETS_AN_E_FOLD * target_mbps
    if others:
        slope = (gaps[others[0]] - gaps[first]) / (others[0] - first)
    return first - gaps[first] / slope if slope > 0 else math.inf


def as_variables(plan: Plan, found: dict[Scheme, Found]) -> dict[str, Any]:
    """What was found, as variables of the results. A study without targets has none."""
    if not found:
        return {}
    by_drop = np.full(plan.drops, np.nan), np.full(plan.drops, NOT_RUN, np.int32)
    blank = Found(math.nan, math.nan, math.nan, math.nan, *by_drop)
    columns = map(np.array, zip(*(found.get(scheme, blank) for scheme in plan.cases), strict=True))
    return {
        name: (("scheme", "drop")[: column.ndim], column)
        for name, column in zip(Found._fields, columns, strict=True)
    }
