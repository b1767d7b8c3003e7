"""One interface to generated and stored drops."""

import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jcran.base import input_warnings
from jcran.compute.execution import run_batch
from jcran.network import link_budget
from jcran.network.files import ChannelFile, formats, gains
from jcran.network.generator import Drop, drop_key, generate
from jcran.network.layout import Layout, place
from jcran.network.parameters import FileScenario, Network

_BYTES_A_CALL, _MOST_DROPS_A_CALL = 2**28, 256  # of the generator, on an accelerator

jax.export.register_namedtuple_serialization(Drop, serialized_name="jcran.Drop")


class Inspection(NamedTuple):
    """What a source holds, in lines for the user, and what is doubtful about it."""

    description: list[str]
    warnings: list[str]


def generate_drop(_: None, index: Array, shared: tuple[Array, Network]) -> Drop:
    return generate(drop_key(shared[0], index), shared[1])


class GeneratedSource:
    """`cells` is the number of equal groups that the users are listed in."""

    available = math.inf
    samples_per_realisation = 1

    def __init__(self, network: Network, seed: int, double: bool) -> None:
        self.network, self.seed, self.double = network, seed, double
        self.shape = network.stations, network.users, network.bs_antennas, network.user_antennas
        self.cells = network.stations
        everyone = place(network)
        self.layout: Layout | None = Layout(
            everyone.sites, *(part[: self.cells] for part in everyone[1:])
        )
        self.link_shares: Float[np.ndarray, " L"] = np.where(
            self.layout.is_pico, network.pico_fronthaul_ratio, 1.0
        )
        self.working_bytes = 80 * len(everyone.positions) ** 2 * (network.users_per_cell + 4)

    def draw(self, start: int, stop: int) -> Drop:
        at_once = min(max(_BYTES_A_CALL // self.working_bytes, 1), _MOST_DROPS_A_CALL)
        indices, shared = np.arange(start, stop), (self.seed, self.network)
        return run_batch(
            generate_drop, None, indices, shared, self.double, call_size=at_once, built_in=True
        )

    def inspect(self, drops: int) -> Inspection:
        """Judges by the first drop. Refuses a network that cannot be filled with users."""
        channel = np.asarray(self.draw(0, 1).channel)
        if np.isnan(channel).any():
            raise ValueError(
                "the scenario has a cell that hardly any user joins: check its antenna gains, "
                "path losses and minimum distances"
            )
        return Inspection(
            ["{} cells, {} users, {} x {} antennas".format(*self.shape)],
            link_budget.network_warnings(self.network, gains.survey([channel])),
        )

    def fingerprint(self) -> str:
        return ""


class FileSource:
    """A user is served by its strongest BS, and the strongest BSs count as the closest."""

    cells = 1
    layout = None
    working_bytes = 0

    def __init__(self, scenario: FileScenario) -> None:
        if scenario.path is None:
            raise ValueError(
                f"scenario.path must name a file of channels: {', '.join(formats.SUFFIXES)}"
            )
        try:
            with input_warnings.silenced():
                self.file = ChannelFile(
                    scenario.path,
                    scenario.layout,
                    variable=scenario.variable,
                    antennas=(scenario.bs_antennas, scenario.user_antennas),
                    symbols=scenario.symbols,
                    subcarriers=scenario.subcarriers,
                    total_subcarriers=scenario.total_subcarriers,
                    gain_db=scenario.gain_db,
                )
        except ValueError as error:
            raise ValueError(_with_config_keys(str(error))) from error
        self.scenario = scenario
        self.available, self.shape = self.file.shape[0], self.file.shape[1:]
        self.samples_per_realisation = self.file.samples_per_realisation
        self.link_shares = np.ones(self.shape[0])
        self.power_mw, self.noise_mw = link_budget.power_and_noise_mw(scenario)

    def draw(self, start: int, stop: int) -> Drop:
        channel = self.file.read(start, stop).astype(complex)
        with np.errstate(over="ignore", invalid="ignore"):  # such a drop fails, and is counted
            strength = np.linalg.norm(channel, axis=(3, 4)).swapaxes(1, 2)
        count = stop - start
        noise = np.full((count, self.shape[0]), self.noise_mw)
        return Drop(channel, np.full(count, self.power_mw), noise, strength.argmax(2), strength)

    def inspect(self, drops: int) -> Inspection:
        """Reads every drop of the run, so this also finds any NaN before work starts."""
        survey = self.file.survey(drops)
        low, _, high = link_budget.snr_db(self.scenario, survey)
        return Inspection(
            [
                self.file.describe(),
                f"SNR of each user's strongest link: {low:.1f} to {high:.1f} dB",
            ],
            [
                *map(_with_config_keys, self.file.warnings),
                *survey.warnings(),
                *link_budget.file_warnings(self.scenario, survey),
            ],
        )

    def fingerprint(self) -> str:
        return self.file.fingerprint()


def _with_config_keys(message: str) -> str:
    """A file's messages name the arguments of `load_channels`, which here are a scenario's keys."""
    return re.sub(
        r"`(\w+)`",
        lambda name: f"scenario.{name[1]}" if hasattr(FileScenario, name[1]) else name[0],
        message,
    )


Source = GeneratedSource | FileSource
