"""One interface to generated and stored drops."""

import math

import numpy as np
from jax import Array
from jaxtyping import Float

from jcran.execution import run_batch
from jcran.network.files import ChannelFile
from jcran.network.generator import Drop, drop_key, generate
from jcran.network.layout import Layout, place
from jcran.network.parameters import FileScenario, Network

PLAUSIBLE_SNR_DB = (-20.0, 100.0)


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
        return run_batch(
            generate_drop, None, np.arange(start, stop), (self.seed, self.network), self.double
        )

    def check(self) -> None:
        """Refuse a network that cannot be filled with users, since its every drop would fail."""
        if np.isnan(self.draw(0, 1).channel).any():
            raise ValueError(
                "the scenario has a cell that hardly any user joins: check its antenna gains, "
                "path losses and minimum distances"
            )

    def fingerprint(self) -> str:
        return ""

    def describe(self) -> list[str]:
        return ["{} cells, {} users, {} x {} antennas".format(*self.shape)]


class FileSource:
    """A user is served by its strongest BS, and the strongest BSs count as the closest."""

    cells = 1
    layout = None
    working_bytes = 0

    def __init__(self, scenario: FileScenario) -> None:
        if scenario.path is None:
            raise ValueError("scenario.path must name a .npy, .npz or .mat file of channels")
        self.file = ChannelFile(
            scenario.path,
            scenario.layout,
            variable=scenario.variable,
            antennas=(scenario.bs_antennas, scenario.user_antennas),
            symbols=scenario.symbols,
            subcarriers=scenario.subcarriers,
        )
        self.available, self.shape = self.file.shape[0], self.file.shape[1:]
        self.samples_per_realisation = self.file.samples_per_realisation
        self.link_shares = np.ones(self.shape[0])
        self.power_mw: float
        self.noise_mw: float
        self.power_mw, self.noise_mw = (
            (1.0, 1.0) if scenario.noise_normalised else (scenario.power_mw, scenario.noise_mw)
        )

    def draw(self, start: int, stop: int) -> Drop:
        channel = self.file.read(start, stop).astype(complex)
        with np.errstate(over="ignore", invalid="ignore"):  # such a drop fails, and is counted
            strength = np.linalg.norm(channel, axis=(3, 4)).swapaxes(1, 2)
        count = stop - start
        noise = np.full((count, self.shape[0]), self.noise_mw)
        return Drop(channel, np.full(count, self.power_mw), noise, strength.argmax(2), strength)

    def check(self) -> None:
        """A file is checked as it is opened and read."""

    def fingerprint(self) -> str:
        return self.file.fingerprint()

    def describe(self) -> list[str]:
        """Reads the whole file, so this also finds any NaN before work starts."""
        with np.errstate(divide="ignore", over="ignore"):
            low, high = 10 * np.log10(
                np.array(self.file.gain_range()) * self.power_mw / self.noise_mw
            )
        lines = [
            self.file.describe(),
            f"SNR of each user's strongest link: {low:.1f} to {high:.1f} dB",
        ]
        if not PLAUSIBLE_SNR_DB[0] <= high <= PLAUSIBLE_SNR_DB[1]:
            lines.append(
                "warning: that SNR is implausible. Check scenario.noise_normalised, "
                "scenario.power_dbm, and whether the file includes path loss"
            )
        return lines


Source = GeneratedSource | FileSource
