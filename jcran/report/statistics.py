"""95 % intervals over independent realisations."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import bdtrik, betaincinv, ndtri, stdtrit

# Realisations. Fewer often miss the tail of a skewed measure, and then no correction can see it.
FEWEST_IF_SKEWED = 16
_TAILS = np.array([0.025, 0.975])


class Interval(NamedTuple):
    """The ends are NaN where the realisations are too few for an interval that holds."""

    value: float
    low: float = math.nan
    high: float = math.nan


def _around(value: float, influence: Float[np.ndarray, " n"], floor: float) -> Interval:
    """Student's interval, with each end moved out to Hall's (1992) where that lies further.

    `influence` is each realisation's part in the error of the value. Hall's cubic takes the
    skewness out of Student's statistic. A sample's skewness is noisy, so it never narrows a side.
    """
    count, size = len(influence), math.hypot(*influence)
    if size == 0:
        return Interval(value, value, value)
    student = stdtrit(count - 1, _TAILS[::-1])
    bend = float(((influence / size) ** 3).sum()) / 3
    # The root of t + bend t^2 + bend^2 t^3 / 3 + bend / 2 = student, also where bend is 0.
    root = np.cbrt(1 + 3 * bend * (student - bend / 2))
    hall = 3 * (student - bend / 2) / (root**2 + root + 1)
    ends = value - size * math.sqrt(count / (count - 1)) * np.append(student, hall)
    return Interval(value, max(float(ends.min()), floor), float(ends.max()))


def mean_interval(
    samples: Float[np.ndarray, " drops"],
    realisation: Int[np.ndarray, " drops"],
    fewest: int = 2,
    floor: float = -math.inf,
) -> Interval:
    """The mean, with an interval from `fewest` realisations on, which stays above `floor`.

    NaN marks a failed drop, which is left out here and counted by the caller. Samples that are
    all 0 say nothing of how large a rare other one is, and get no interval.
    """
    kept = ~np.isnan(samples)
    if not kept.any():
        return Interval(math.nan)
    samples, group = samples[kept], np.unique(realisation[kept], return_inverse=True)[1]
    mean = float(samples.mean())
    if group.max() + 1 < fewest or not samples.any():
        return Interval(mean)
    return _around(mean, np.bincount(group, samples - mean) / len(samples), floor)


def _effective_users(
    shares: Float[np.ndarray, "realisations *shape"], users: int
) -> Float[np.ndarray, "*shape"]:
    """The number of independent users that would give the mean of the shares as precisely.

    It is Korn and Graubard's (1998), which also allows for the variance being an estimate.
    """
    count, mean = len(shares), shares.mean(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        in_each = np.fmin(mean * (1 - mean) / shares.var(0, ddof=1), users)
    return count * in_each * (ndtri(_TAILS[1]) / stdtrit(count - 1, _TAILS[1])) ** 2


def cdf_band(
    rates: Float[np.ndarray, "realisations K"], grid: Float[np.ndarray, " G"]
) -> Float[np.ndarray, "2 G"]:
    """Clopper and Pearson's interval of the share of users at or below each rate of the grid.

    Few realisations reach a tail, and may hide how its users depend on each other. So no rate is
    given more effective users than the median has.
    """
    shares = np.stack([np.searchsorted(each, grid, side="right") for each in np.sort(rates)])
    shares = shares / rates.shape[1]
    at_median = _effective_users((rates <= np.median(rates)).mean(1), rates.shape[1])
    users, share = np.minimum(_effective_users(shares, rates.shape[1]), at_median), shares.mean(0)
    low = betaincinv(users * share, users * (1 - share) + 1, _TAILS[0])
    high = betaincinv(users * share + 1, users * (1 - share), _TAILS[1])
    return np.array([np.where(share > 0, low, 0), np.where(share < 1, high, 1)])


def percentile_interval(rates: Float[np.ndarray, "realisations K"], percent: float) -> Interval:
    """A percentile of all rates, between the order statistics that the binomial law gives.

    The law is that of the effective number of users, since those of a realisation depend on each
    other. A rank below the minimum rate gives 0, and one above the greatest gives no interval.
    """
    if rates.size == 0:
        return Interval(math.nan)
    value = float(np.percentile(rates, percent))
    if len(rates) < 2:
        return Interval(value)
    users = float(_effective_users((rates <= value).mean(1), rates.shape[1]))
    share = percent / 100
    if share**users > _TAILS[0]:
        return Interval(value)
    ranks = np.ceil(bdtrik(_TAILS, users, share)) + np.array([0, 1])
    low, high = np.quantile(rates, np.clip(ranks / users, 0, 1), method="inverted_cdf")
    return Interval(value, float(low) if (1 - share) ** users < _TAILS[0] else 0.0, float(high))


def jackknife(
    statistic: Callable[[Bool[np.ndarray, " drops"]], float],
    realisation: Int[np.ndarray, " drops"],
    blocks: int = 32,
    fewest: int = 2,
    floor: float = -math.inf,
) -> Interval:
    """An interval for any function of a selection of drops, by leaving out one block at a time.

    `fewest` and `floor` are as in `mean_interval`. There is none unless every value is finite.
    """
    value = statistic(np.ones(len(realisation), bool))
    labels, group = np.unique(realisation, return_inverse=True)
    if len(labels) < fewest:
        return Interval(value)
    count = min(len(labels), blocks)
    values = np.array([statistic(group % blocks != left_out) for left_out in range(count)])
    if not np.isfinite([value, *values]).all():
        return Interval(value)
    return _around(value, (values.mean() - values) * (count - 1) / count, floor)


def ratio(new: float, old: float) -> float:
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.divide(new, old))


def percent_gain(new: float, old: float) -> float:
    return 100 * (ratio(new, old) - 1)


def paired_percent(
    own: Float[np.ndarray, "drops *users"],
    reference: Float[np.ndarray, "drops *users"],
    realisation: Int[np.ndarray, " drops"],
    statistic: Callable[[Float[np.ndarray, "kept *users"]], float] = np.mean,
) -> tuple[Interval, int]:
    """The gain in a statistic, and the count of drops left out because either side is NaN."""
    solved = ~np.isnan(np.column_stack([own, reference])).any(1)
    own, reference = own[solved], reference[solved]

    def gain(kept: Bool[np.ndarray, " drops"]) -> float:
        if not kept.any():
            return math.nan
        return percent_gain(statistic(own[kept]), statistic(reference[kept]))

    interval = jackknife(gain, realisation[solved], fewest=FEWEST_IF_SKEWED, floor=-100)
    return interval, int((~solved).sum())
