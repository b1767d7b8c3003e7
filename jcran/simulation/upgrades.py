"""Choosing one capacity for each link, so that few users miss a target rate in any drop.

A combination is the place of each link on its ladder of sizes, where 0 is what exists. The search
only asks for the outage of a combination, and takes it never to rise with a capacity.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from jcran.base.schema import setting
from jcran.simulation.study import USUAL_FRONTHAUL, USUAL_RATE

Combination = tuple[int, ...]
_RUNGS_A_DOUBLING, _MOST_BITS = 4, 32  # of an antenna's complex sample
_MOST_COMBINATIONS = 20_000  # that are listed whole
_USERS_TRIED = 1000  # over all further trials of a drop, unless their number is set
_SHARE_OF_GAIN = 0.9  # at which to stop, if the allowed outage is out of reach


@dataclasses.dataclass(frozen=True)
class Upgrade:
    """The keys of `experiment=upgrade`.

    Attributes:
        outage_percent: The share of the users who may go without `target_rate_mbps`.
        sizes_mbps: The links that can be bought. None allows any, in steps of a fifth.
        link_costs: Of one more Mbps, for each link. None is 1.
        trials: The most cheaper combinations to try after the first plan. None suits the size.
    """

    target_rate_mbps: float = setting(10.0, above=0, usual=USUAL_RATE)
    outage_percent: float = setting(15.0, least=0, most=100)
    sizes_mbps: tuple[float, ...] | None = setting(None, above=0, usual=USUAL_FRONTHAUL)
    link_costs: tuple[float, ...] | None = setting(None, above=0)
    trials: int | None = setting(None, least=0)

    def ladder_mbps(self, existing_mbps: float, antennas: int, mhz: float) -> list[float]:
        """What exists, and then each larger size."""
        rungs = np.arange(round(_RUNGS_A_DOUBLING * math.log2(_MOST_BITS * antennas)) + 1)
        usual = [float(f"{size:.2g}") for size in mhz * 2 ** (rungs / _RUNGS_A_DOUBLING)]
        return [
            existing_mbps,
            *sorted({size for size in self.sizes_mbps or usual if size > existing_mbps}),
        ]


class Search:
    """Finds a cheap combination. `outage_percent` is given the links' capacities in Mbps."""

    def __init__(
        self,
        upgrade: Upgrade,
        ladders_mbps: list[list[float]],
        users: int,
        outage_percent: Callable[[Float[np.ndarray, " L"]], float],
    ) -> None:
        self.ladders, self._measure = ladders_mbps, outage_percent
        self.costs = np.broadcast_to(upgrade.link_costs or 1.0, len(ladders_mbps))
        self.stride = 1 if upgrade.sizes_mbps else _RUNGS_A_DOUBLING
        self.trials = _USERS_TRIED // users if upgrade.trials is None else upgrade.trials
        self.today, self.top = (
            (0,) * len(ladders_mbps),
            tuple(len(each) - 1 for each in ladders_mbps),
        )
        self.goal, self.known = upgrade.outage_percent, dict[Combination, float]()

    def capacities_mbps(self, combination: Combination) -> Float[np.ndarray, " L"]:
        return np.array(
            [ladder[rung] for ladder, rung in zip(self.ladders, combination, strict=True)]
        )

    def cost(self, combination: Combination) -> float:
        return float(
            self.costs @ (self.capacities_mbps(combination) - self.capacities_mbps(self.today))
        )

    def outage(self, combination: Combination) -> float:
        if combination not in self.known:
            self.known[combination] = self._measure(self.capacities_mbps(combination))
        return self.known[combination]

    def steps(self) -> list[Combination]:
        """Today's links, and those after each upgrade, in order of its gain for its cost."""
        if not self._suffices(self.today) and not self._suffices(self.top):
            now, least = self.outage(self.today), self.outage(self.top)
            self.goal = now - _SHARE_OF_GAIN * max(now - least, 0)
        best = self._lowered(self._greedy())
        tried = len(self.known) + self.trials
        while len(self.known) < tried and (other := self._next_cheaper(best)) is not None:
            best = self._lowered(other) if self._suffices(other) else best
        alone = {link: _with(self.today, link, rung) for link, rung in enumerate(best) if rung}
        order = sorted(alone, key=lambda link: -self._worth(alone[link]))
        return list(
            itertools.accumulate(
                order, lambda so_far, link: _with(so_far, link, best[link]), initial=self.today
            )
        )

    def _suffices(self, combination: Combination) -> bool:
        return self.outage(combination) <= self.goal + 1e-9

    def _worth(self, alone: Combination) -> float:
        """What one upgrade gains by itself, for its cost."""
        return (self.outage(self.today) - self.outage(alone)) / self.cost(alone)

    def _raised(self, combination: Combination, link: int) -> Combination:
        return _with(combination, link, min(combination[link] + self.stride, self.top[link]))

    def _greedy(self) -> Combination:
        """Raise the link that gains most for its cost. Only a leading gain is measured again."""
        now, worth = self.today, np.full(len(self.top), np.inf)
        while not self._suffices(now):
            fresh = np.equal(now, self.top)
            worth[fresh] = -np.inf
            while not fresh[link := int(worth.argmax())]:
                raised = self._raised(now, link)
                gain = self.outage(now) - max(self.outage(raised), self.goal)
                worth[link], fresh[link] = gain / (self.cost(raised) - self.cost(now)), True
            if worth[link] > 0:
                now = self._raised(now, link)
            else:  # Only several together gain anything.
                now, worth[:] = (
                    tuple(np.minimum(np.add(now, self.stride), self.top).tolist()),
                    np.inf,
                )
        return now

    def _lowered(self, combination: Combination) -> Combination:
        """Lower each link as far as the goal allows, the dearest upgrade first."""
        added = self.costs * (self.capacities_mbps(combination) - self.capacities_mbps(self.today))
        for link in np.argsort(-added, stable=True).tolist():
            while combination[link] and self._suffices(
                lower := _with(combination, link, combination[link] - 1)
            ):
                combination = lower
        return combination

    def _next_cheaper(self, best: Combination) -> Combination | None:
        """The nearest cheaper combination that may suffice, and that no other such one exceeds."""
        listed = np.array(list(self._rivals(best)), int).reshape(-1, len(best))
        sizes = np.stack(
            [np.take(ladder, listed[:, link]) for link, ladder in enumerate(self.ladders)], 1
        )
        open_ = (sizes - self.capacities_mbps(self.today)[None]) @ self.costs < self.cost(best) * (
            1 - 1e-9
        )
        for combination in self.known:
            if not self._suffices(combination):
                open_ &= (listed > np.array([combination])).any(1)
        if not len(listed := listed[open_]):
            return None
        nearest = listed[np.abs(listed - np.array([best])).sum(1).argmin()]
        above = listed[(listed >= nearest[None]).all(1)]
        return tuple(above[above.sum(1).argmax()].tolist())

    def _rivals(self, best: Combination) -> Iterator[Combination]:
        """All combinations, or where those are too many, those that trade one step for another."""
        if math.prod(map(len, self.ladders)) <= _MOST_COMBINATIONS:
            yield from itertools.product(*(range(len(ladder)) for ladder in self.ladders))
            return
        for down, up in itertools.permutations(range(len(best)), 2):
            if best[down] and best[up] < self.top[up]:
                yield _with(_with(best, down, best[down] - 1), up, best[up] + 1)


def _with(combination: Combination, link: int, rung: int) -> Combination:
    return (*combination[:link], rung, *combination[link + 1 :])
