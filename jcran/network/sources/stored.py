"""Drops from a file of channels."""

import functools
import re
from typing import Any

import numpy as np

from jcran.base import input_warnings
from jcran.network import link_budget
from jcran.network.drop import Drop, Sample
from jcran.network.files import ChannelFile, formats
from jcran.network.files.channel_file import name_null_subcarriers
from jcran.network.parameters import FileScenario
from jcran.network.priors import PRIORS, PriorOfDrops
from jcran.network.sources.source import Inspection, Source

_LEAST_COLUMNS_AN_ANTENNA = 10  # for a covariance that is estimated from the file


class FileSource(Source):
    """A user is served by its strongest BS, and the strongest BSs count as the closest."""

    scenario: FileScenario

    def __init__(self, scenario: FileScenario, seed: int, double: bool) -> None:
        super().__init__(scenario, seed, double)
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
            self._null_subcarriers = self.file.leave_out_null_subcarriers()
            self._subcarriers = len(self.file.subcarriers)
            if scenario.subbands is not None:
                self.file.thin_subcarriers(scenario.subbands)
        except ValueError as error:
            raise ValueError(_with_config_keys(str(error))) from error
        self.subbands, self.shape = scenario.subbands or 1, self.file.shape[1:]
        self.available = self.file.shape[0] // self.subbands
        self.samples_per_realisation = self.file.samples_per_realisation // self.subbands
        self.power_mw, self.noise_mw = link_budget.power_and_noise_mw(scenario)

    @functools.cached_property
    def _prior(self) -> PriorOfDrops:
        """The prior from the whole file, so that no drop depends on how many a study takes."""
        name = self.scenario.prior or "drop_gain"  # if it is not set, no result depends on it
        return PRIORS[name].fit(self.file.chunks(self.file.shape[0]))

    def require_prior(self) -> None:
        priors_agree = self.available == self.shape[2] == 1  # one drop, and one antenna a BS
        if self.scenario.prior is None and not priors_agree:
            raise ValueError(
                "pilots and large-scale gains need the channels' statistics, which a file does not "
                "give. Set scenario.prior=drop_gain if its drops are different placements of the "
                "users, or scenario.prior=file_covariance if they are many fading draws of one "
                "placement"
            )

    def _channels(self, samples: Sample, with_prior: bool) -> Drop:
        start, stop = int(samples.drop[0]), int(samples.drop[-1]) + 1
        channel = self.file.read(self.subbands * start, self.subbands * stop).astype(complex)
        # Gains are those of the whole band, whose subbands count as further columns.
        channel = channel.reshape(-1, self.subbands, *self.shape)
        band = np.moveaxis(channel, 1, -1)
        band = band.reshape(*band.shape[:4], -1)
        with np.errstate(over="ignore", invalid="ignore"):  # such a drop fails, and is counted
            strength = np.linalg.norm(band, axis=(3, 4)).swapaxes(1, 2)
            prior = self._prior(band) if with_prior else None
        power, noise = (
            np.full(len(channel), self.power_mw),
            np.full(band.shape[:2], self.noise_mw),
        )
        channel = channel if self.subbands > 1 else channel[:, 0]
        return Drop(channel, power, noise, strength.argmax(2), strength, prior=prior)

    def _inspect_channels(self, drops: int) -> Inspection:
        """Reads every drop of the run, so this also finds any NaN before work starts."""
        survey = self.file.survey(drops * self.subbands)
        low, _, high = link_budget.snr_db(self.scenario, survey)
        found = Inspection(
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
        if self.scenario.subbands is not None:
            found.description.append(
                f"{self.subbands} of the {self._subcarriers} subcarriers are the subbands of one "
                f"drop, which leaves {self.available} drop{'s' * (self.available > 1)}"
            )
        elif self._subcarriers > 1:
            found.description.append(
                "Each subcarrier is a drop of its own, with an even share of each power and link. "
                "scenario.subbands lets them share"
            )
        if self._null_subcarriers:
            found.warnings.append(
                f"{name_null_subcarriers(self._null_subcarriers)}. They are left out"
            )
        if self.pilot_count is None or self.scenario.prior is None:
            return found
        prior, columns = PRIORS[self.scenario.prior], self.file.shape[0] * self.shape[3]
        found.description.append(f"The estimator's prior: {prior.summary}")
        if prior.pooled and columns < _LEAST_COLUMNS_AN_ANTENNA * self.shape[2]:
            found.warnings.append(
                f"scenario.prior {prior.name} rests on only {columns} vectors of each link, so it "
                "gives the channels away, and the rates are too high"
            )
        return found

    def identity(self) -> dict[str, Any]:
        return {"path": f"a file of checksum {self.file.fingerprint()}"}


def _with_config_keys(message: str) -> str:
    """Reword a message about the arguments of `load_channels` for a scenario's keys."""
    return re.sub(
        r"`(\w+)`",
        lambda name: f"scenario.{name[1]}" if hasattr(FileScenario, name[1]) else name[0],
        message,
    )
