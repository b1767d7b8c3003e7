"""The description of a Monte Carlo study."""

import math
from dataclasses import dataclass
from typing import Any

from jcran.base.schema import Usual, setting
from jcran.methods.time_sharing import DESIGNS, GAP
from jcran.network.parameters import Network, Scenario
from jcran.optimisation.ascent import MAX_ITERATIONS, TOLERANCE
from jcran.schemes.scheme import Scheme
from jcran.simulation.schedulers import SCHEDULERS
from jcran.solvers.search.attempts import EFFORT

USUAL_RATE = Usual(0, 9e4, "Mbps, not bit/s")
USUAL_FRONTHAUL = Usual(0, 9e5, "Mbps, not bit/s; inf is no limit")
_USUAL_WATTS = Usual(0, 90, "W, not mW")


@dataclass(frozen=True)
class Scheduler:
    """Who sends in each slot, and with what weight. The channel stays fixed over a drop's slots.

    Args:
        kind: `all`, `proportional_fair`, `round_robin` or `time_shared`.
        slots: For `proportional_fair`, where a user's weight in a slot is its given weight over
            (`initial_rate_mbps` + its rates so far).
        initial_rate_mbps: For `proportional_fair`.
        users_per_slot: For `round_robin`: of each cell's users.
        weights: One for each user. The default is all ones.
        weight_spread: Each weight gets a random log-normal factor, with this deviation of its log.
        designs: For `time_shared`, as in `schedule`. It maximises each scheme's `utility`.
        rounds: For `time_shared`, as in `schedule`.
        gap: For `time_shared`, as in `schedule`.
    """

    kind: str = setting("all", choices=SCHEDULERS)
    slots: int = 40
    initial_rate_mbps: float = setting(1.0, above=0, usual=USUAL_RATE)
    users_per_slot: int = 2
    weights: tuple[float, ...] | None = setting(None, least=0)
    weight_spread: float = setting(0.0, least=0, most=10)
    designs: int = setting(DESIGNS, most=4096)
    rounds: int | None = None
    gap: float = setting(GAP, least=0)


@dataclass(frozen=True)
class Solver:
    """The arguments of `solve` that have the same names, for every scheme of a study.

    With `history`, the results hold each drop's objective after every iteration. A `greedy_start`
    of None is off under the proportional-fair and time-shared schedulers, and otherwise on.
    """

    max_iterations: int = setting(MAX_ITERATIONS, least=0)
    tolerance: float = setting(TOLERANCE, least=0)
    rho: float = setting(0.0, least=0)
    history: bool = False
    effort: int = setting(EFFORT, least=0)
    greedy_start: bool | None = None


@dataclass(frozen=True)
class PowerModel:
    """What a network consumes. Its energy efficiency is the sum rate over this.

    Args:
        amplifier_efficiency: A sender draws its transmit power over this.
        user_w: For each user's circuits.
        antenna_w: For each antenna of a BS.
        link_w: For each fronthaul link.
        link_w_per_gbps: For the load on each link.
    """

    amplifier_efficiency: float = setting(0.4, above=0, most=1)
    user_w: float = setting(0.1, least=0, usual=_USUAL_WATTS)
    antenna_w: float = setting(0.2, least=0, usual=_USUAL_WATTS)
    link_w: float = setting(0.825, least=0, usual=_USUAL_WATTS)
    link_w_per_gbps: float = setting(0.25, least=0, usual=_USUAL_WATTS)

    def consumed_w(self, sent_w: Any, users: Any, antennas: Any, links: Any, load_gbps: Any) -> Any:
        """The power that a network draws, given its totals."""
        circuits = users * self.user_w + antennas * self.antenna_w + links * self.link_w
        return sent_w / self.amplifier_efficiency + circuits + load_gbps * self.link_w_per_gbps


@dataclass(frozen=True)
class Study:
    """Every scheme at every capacity, on the same drops. The fields are the config's keys.

    Args:
        scenario: A generated `Network` or `CellFree`, or a `FileScenario`.
        schemes: The first is the reference for paired gains.
        fronthaul_mbps: The mean capacity of a link: a number or a list. None takes the
            capacities of a sites file as they stand.
        fronthaul_shares: The relative capacity of each link. The default is the scenario's.
        scheduler: Who sends in each slot.
        solver: How long to search, and when to stop iterating.
        streams: Data streams a user.
        drops: None takes all of a file's drops, or generates 100.
        training_drops: For a split that is trained.
        seed: A drop depends on this and its own index alone.
        precision: `float64` or `float32`.
        upper_bound: Whether to add the cut-set bound on the sum rate.
        save_designs: Whether to store V, A and the orders of every slot.
        chunk_size: Drops between saves. The default suits the problem.
        memory_limit_gb: Takes the place of the limits that are found on the machine.
        total_fronthaul_mbps: The sum of all links' capacities, in place of `fronthaul_mbps`.
        outage_mbps: The rate below which a user counts as in outage.
        power_model: For the energy efficiency.
    """

    scenario: Scenario = Network()  # noqa: RUF009  (frozen)
    schemes: tuple[Scheme, ...] = (Scheme(),)
    fronthaul_mbps: tuple[float, ...] | None = setting(
        (120.0,), least=0, most=math.inf, usual=USUAL_FRONTHAUL
    )
    fronthaul_shares: tuple[float, ...] | None = setting(None, least=0)
    scheduler: Scheduler = Scheduler()
    solver: Solver = Solver()
    streams: int = 1
    drops: int | None = setting(None, most=2**30)
    training_drops: int = setting(32, most=4096)
    seed: int = setting(0, least=0)
    precision: str = setting("float64", choices=("float64", "float32"))
    upper_bound: bool = False
    save_designs: bool = False
    chunk_size: int | None = None
    memory_limit_gb: float | None = setting(
        None, above=0, usual=Usual(0, 1999, "GB, not MB or bytes")
    )
    total_fronthaul_mbps: tuple[float, ...] | None = setting(
        None, least=0, most=math.inf, usual=Usual(0, 9e7, USUAL_FRONTHAUL.unit)
    )
    outage_mbps: float | None = setting(None, above=0, usual=USUAL_RATE)
    power_model: PowerModel = PowerModel()
