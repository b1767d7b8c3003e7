"""Drops that are generated, on a grid, in a square, or around a file's sites."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jcran.compute.execution import keeping_dtypes
from jcran.network import cell_free, generator, link_budget
from jcran.network.drop import Drop, Sample, drop_key
from jcran.network.files import gains
from jcran.network.layout import Layout, place, place_in_square, place_sites
from jcran.network.parameters import SITES_KEYS, CellFree, Network
from jcran.network.sites import read_sites
from jcran.network.sources.source import Inspection, Source

_GENERATORS: dict[type, Callable[..., Drop]] = {
    Network: generator.generate,
    CellFree: cell_free.generate,
}


_Shared = tuple[Array, Network | CellFree, Layout | None]


def generate_with_prior(sample: Sample, shared: _Shared) -> Drop:
    """One drop. For a block of draws, the placement is worked out once."""
    seed, scenario, placed = shared
    of_draw = partial(_GENERATORS[type(scenario)], drop_key(seed, sample.drop), scenario, placed)
    if not np.ndim(sample.draw):
        return of_draw(sample.draw)
    axes: Any = dict.fromkeys(Drop._fields) | {"channel": 0}
    return jax.vmap(of_draw, out_axes=Drop(**axes))(sample.draw)


def generate_drop(sample: Sample, shared: _Shared) -> Drop:
    return generate_with_prior(sample, shared)._replace(prior=None)


class _GeneratedSource(Source):
    scenario: Network | CellFree

    def __init__(self, scenario: Network | CellFree, seed: int, double: bool) -> None:
        super().__init__(scenario, seed, double)
        self.fading_draws, self.subbands = scenario.fading_draws, scenario.subbands
        if scenario.sites_file is not None:
            self.sites = read_sites(scenario, getattr(scenario, "sectors", None))
            counts = np.nan_to_num(self.sites.antennas, nan=scenario.bs_antennas).astype(np.int32)
            self.antennas = counts if np.ptp(counts) else None
            self.scenario = dataclasses.replace(scenario, bs_antennas=int(counts.max()))

    def _channels(self, samples: Sample, with_prior: bool) -> Drop:
        unread = {key: getattr(Network, key) for key in SITES_KEYS}
        shared = self.seed, dataclasses.replace(self.scenario, **unread), self._traced_layout
        kernel = generate_with_prior if with_prior else generate_drop
        drops = self._run(kernel, samples, shared, self.double)
        if self.antennas is None:
            return drops
        present = (np.arange(self.shape[2]) < self.antennas[:, None])[:, None, :, None]

        def heard(array: Any) -> Any:
            return None if array is None else array * present[(None,) * (array.ndim - 4)]

        with keeping_dtypes():
            prior = drops.prior and drops.prior._replace(
                root=heard(drops.prior.root), mean=heard(drops.prior.mean)
            )
            return drops._replace(channel=heard(drops.channel), prior=prior)

    @property
    def _traced_layout(self) -> Layout | None:
        return self.layout

    def _inspect_channels(self, drops: int) -> Inspection:
        """Judges by the first drop. Refuses a network that cannot be filled with users."""
        channel = np.asarray(self.draw(0, 1).channel)
        if np.isnan(channel).any():
            cell = np.isnan(channel).any((0, 1, 3, 4)).argmax() * self.cells // self.shape[1]
            where = self.sites and f", on {self.sites.places[cell]} of scenario.sites_file"
            raise ValueError(
                f"the scenario has a cell that hardly any user joins{where or ''}: check its "
                "antenna gains, path losses and minimum distances"
            )
        counts = " or ".join(map(str, np.unique(self.antenna_counts)))
        sizes = f"{self.shape[0]} cells, {self.shape[1]} users, {counts} x {self.shape[3]} antennas"
        sizes += f", {self.subbands} subbands" * (self.subbands > 1)
        found = Inspection(
            [sizes + f", {self.fading_draws} fading draws a drop" * (self.fading_draws > 1)],
            link_budget.generated_warnings(self.scenario, gains.survey([channel])),
        )
        if self.sites is not None:
            found.description.insert(0, self.sites.description)
            found.warnings.extend(self.sites.warnings)
            scenario = self.scenario
            found.description.append(
                f"The noise density is {scenario.noise_dbm_per_hz:g} dBm/Hz (thermal noise is "
                f"-174), with a noise figure of {scenario.noise_figure_db:g} dB"
            )
            if (mbps := self.sites.fronthaul_mbps) is not None:
                found.description.append(
                    f"Its links have a mean of {round(mbps.mean(), 1):g} Mbps. They are scaled "
                    "to a mean of fronthaul_mbps, unless that is null"
                )
        return found

    def identity(self) -> dict[str, Any]:
        return {"sites_file": self.sites and f"a file of checksum {self.sites.fingerprint()}"}


class NetworkSource(_GeneratedSource):
    scenario: Network
    layout: Layout

    def __init__(self, network: Network, seed: int, double: bool) -> None:
        super().__init__(network, seed, double)
        if self.sites is None:
            self.layout = place(network)
        else:
            self.layout = place_sites(network, self.sites)
        self.cells, self.unit_m = self.layout.cooperating, network.site_spacing_m
        users = self.cells * network.users_per_cell
        self.shape = self.cells, users, self.scenario.bs_antennas, network.user_antennas
        self.generating_bytes = 80 * len(self.layout.positions) ** 2 * (network.users_per_cell + 4)

    @property
    def _traced_layout(self) -> Layout | None:
        """The grid is compiled in, which fixes the rounding of a seed's drops."""
        return None if self.sites is None else self.layout

    @property
    def bs_power_mw(self) -> Float[np.ndarray, " L"]:
        is_pico = self.layout.is_pico[: self.cells]
        return np.where(is_pico, 10 ** (self.scenario.pico_power_dbm / 10), super().bs_power_mw)

    @property
    def link_shares(self) -> Float[np.ndarray, " L"]:
        is_pico = self.layout.is_pico[: self.cells]
        return np.where(is_pico, self.scenario.pico_fronthaul_ratio, super().link_shares)

    def _inspect_channels(self, drops: int) -> Inspection:
        found, network = super()._inspect_channels(drops), self.scenario
        if self.layout.spacings is not None:
            radii_m = self.layout.spacings * self.unit_m / 3**0.5
            span = " to ".join(dict.fromkeys(f"{r:.0f}" for r in (radii_m.min(), radii_m.max())))
            found.description.append(f"Users lie within {span} m of a site")
            found.description.extend(self._pointing())
        elif network.wraparound and network.cooperating_sites < network.sites:
            found.warnings.append(
                f"scenario.wraparound wraps all {network.sites} sites, but only "
                f"{network.cooperating_sites} cooperate, so their cells still differ. "
                "Make scenario.sites and scenario.cooperating_sites equal"
            )
        return found

    def _pointing(self) -> list[str]:
        """What a site of one sector does with its azimuth, which may be meant as its first."""
        network, count = self.scenario, int(self.layout.is_sector.sum())
        if self.sites is None or self.sites.listed_by_sector or network.sectors > 1 or not count:
            return []
        return [
            f"With scenario.sectors=1, each of the {count} sites with an azimuth is one sector "
            f"of {network.beamwidth_deg:g} degrees, {network.front_to_back_db:g} dB weaker to the "
            "back. For sites that hear all round, set scenario.columns.azimuth=none"
        ]


class CellFreeSource(_GeneratedSource):
    scenario: CellFree

    def __init__(self, scenario: CellFree, seed: int, double: bool) -> None:
        super().__init__(scenario, seed, double)
        self.layout, self.unit_m = place_in_square(scenario, self.sites), scenario.side_m
        stations = scenario.stations if self.layout is None else self.layout.cooperating
        antennas = self.scenario.bs_antennas
        self.shape = stations, scenario.users, antennas, scenario.user_antennas
        per_link = 6 * antennas * (antennas + scenario.user_antennas)
        self.generating_bytes = 16 * scenario.users * (stations * per_link + 8 * scenario.users)

    def _inspect_channels(self, drops: int) -> Inspection:
        found = super()._inspect_channels(drops)
        if self.sites is not None and 0 < self.sites.span_m < self.unit_m / 3:
            found.warnings.append(
                f"the sites span {self.sites.span_m:.0f} m, but the users fill a square of "
                f"{self.unit_m:g} m around them: check scenario.side_m"
            )
        return found
