"""What a source of drops provides. Estimation from pilots is the same for all."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jcran.compute.execution import Calls, has_float64, keeping_dtypes, run_batch
from jcran.network import link_budget, pilots
from jcran.network.drop import Drop, Sample
from jcran.network.layout import Layout
from jcran.network.parameters import Scenario
from jcran.network.sites import Sites

_BYTES_A_CALL, _MOST_DROPS_A_CALL = 2**28, 256  # on an accelerator
_MOST_SAMPLES_A_BLOCK = 32


class Inspection(NamedTuple):
    """What a source holds, in lines for the user, and what is doubtful about it."""

    description: list[str]
    warnings: list[str]


class Source:
    """Where the drops of a scenario come from.

    Attributes:
        shape: L, K, N and M.
        cells: The number of equal groups that the users are listed in.
        layout: Where the BSs stand, in units of `unit_m`, if that is known and never changes.
        sites: What a sites file says of each BS.
        antennas: Those of each BS, if they differ. N is then the most.
        generating_bytes: The memory for making one drop's channels.
    """

    shape: tuple[int, ...]
    available: float = math.inf
    samples_per_realisation = 1
    fading_draws = 1
    subbands = 1
    cells = 1
    layout: Layout | None = None
    unit_m = 1.0
    sites: Sites | None = None
    antennas: Int[np.ndarray, " L"] | None = None
    generating_bytes = 0

    def __init__(self, scenario: Scenario, seed: int, double: bool) -> None:
        self.scenario, self.seed, self.double = scenario, seed, double

    def _channels(self, samples: Sample, with_prior: bool) -> Drop:
        """Draw consecutive drops. Only the channels have axes for a block's draws and subbands."""
        raise NotImplementedError

    def _inspect_channels(self, drops: int) -> Inspection:
        raise NotImplementedError

    def identity(self) -> dict[str, Any]:
        """What stands for each of the scenario's paths when two runs are compared."""
        raise NotImplementedError

    @property
    def samples_a_drop(self) -> int:
        """The flat channels of a drop: one for each subband of each fading draw."""
        return self.fading_draws * self.subbands

    @property
    def antenna_counts(self) -> Int[np.ndarray, " L"]:
        return np.full(self.shape[0], self.shape[2]) if self.antennas is None else self.antennas

    @property
    def bs_power_mw(self) -> Float[np.ndarray, " L"]:
        return np.full(self.shape[0], link_budget.downlink_power_and_noise_mw(self.scenario)[0])

    @property
    def link_shares(self) -> Float[np.ndarray, " L"]:
        """The relative capacity of each link."""
        if self.sites is not None and self.sites.fronthaul_mbps is not None:
            return self.sites.fronthaul_mbps
        return np.ones(self.shape[0])

    @property
    def pilot_count(self) -> int | None:
        """How many users can have a pilot to themselves."""
        length = self.scenario.pilot_length
        return None if length is None else min(length // self.shape[3], self.shape[1])

    @property
    def working_bytes(self) -> int:
        stations, users, antennas, user_antennas = self.shape
        estimating = (
            16 * users * (12 * stations * antennas * (antennas + user_antennas) + 2 * users)
        )
        # The delay line has two taps a subband, and they are held several times over.
        copies = (self.draws_a_block * self.subbands - 1) * (8 if self.subbands > 1 else 6)
        of_block = 16 * math.prod(self.shape) * copies
        return max(self.generating_bytes, estimating * bool(self.pilot_count)) + of_block

    @property
    def draws_a_block(self) -> int:
        """The fading draws that are made together, in blocks of nearly even size."""
        most = max(_MOST_SAMPLES_A_BLOCK // self.subbands, 1)
        return math.ceil(self.fading_draws / math.ceil(self.fading_draws / most))

    def draw(
        self, start: int, stop: int, draws: range = range(1), with_prior: bool = False
    ) -> Drop:
        """Draw those fading draws of each drop, and their subbands, all along one axis.

        They stay on an accelerator.
        """
        size, count = self.draws_a_block, stop - start
        blocks = np.array(draws[::size])
        blocks = blocks[:, None] + np.arange(size) if size > 1 else blocks
        samples = Sample(
            np.arange(start, stop).repeat(len(blocks)), np.concatenate([blocks] * count)
        )
        drops = self._channels(samples, with_prior or self.pilot_count is not None)
        if self.pilot_count is not None:
            drops = self._estimated(drops, samples)
        drops = drops if with_prior else drops._replace(prior=None)
        if (each := size * self.subbands) == 1:
            return drops
        firsts = each * len(blocks) * np.arange(count)[:, None]
        places = (firsts + np.arange(len(draws) * self.subbands)).ravel()

        def by_sample(path: tuple, leaf: Any) -> Any:
            is_channel = path[-1].name == "channel"
            return leaf.reshape(-1, *self.shape)[places] if is_channel else leaf[places // each]

        with keeping_dtypes():
            return jax.tree.map_with_path(by_sample, drops)

    def _estimated(self, drops: Drop, samples: Sample) -> Drop:
        length, count = self.scenario.pilot_length, self.pilot_count
        assert length is not None and count is not None
        energy_mw = link_budget.pilot_power_mw(self.scenario) * length / self.shape[3]
        if self.subbands > 1:  # each of which has its own noise
            by_subband = self.subbands * samples.draw[..., None] + np.arange(self.subbands)
            samples = samples._replace(draw=by_subband)
        sent = pilots.Pilots(count, self.seed, energy_mw)
        # Strong contamination would hide the noise in float32.
        found = self._run(pilots.estimate_drop, (drops, samples), sent, has_float64())
        return drops._replace(estimate=found[0], dcc=found[1], pilot=found[2])

    def _run(self, kernel: Callable, drops: Any, shared: Any, double: bool) -> Any:
        at_once = min(max(_BYTES_A_CALL // self.working_bytes, 1), _MOST_DROPS_A_CALL)
        return run_batch(kernel, drops, shared, double, Calls(at_once, stay_on_device=True))

    def check(self) -> None:
        length, block = self.scenario.pilot_length, self.scenario.coherence_length
        if length is not None and not self.shape[3] <= length < block:
            raise ValueError(
                f"scenario.pilot_length must be at least a user's antennas, {self.shape[3]}, and "
                f"below scenario.coherence_length, {block}, not {length}. null turns pilots off"
            )

    def require_prior(self) -> None:
        """Raise a ValueError unless the statistics that estimation needs are known."""

    def inspect(self, drops: int) -> Inspection:
        found = self._inspect_channels(drops)
        if (count := self.pilot_count) is not None:
            found.description.append(
                f"{self.shape[1]} users on {count} pilots, which take "
                f"{self.scenario.pilot_length} of every {self.scenario.coherence_length} samples"
            )
        return found
