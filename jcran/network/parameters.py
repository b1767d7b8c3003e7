"""The parameters of a scenario. The defaults are the paper's single-cluster network."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax

from jcran.base.schema import Usual, setting
from jcran.network.fading import FadingSettings
from jcran.network.priors import PRIORS
from jcran.network.sites import Columns, read_sites

_DECIBELS = "dB, not a ratio"
_POWER = Usual(-40, 49.9, "dBm, not mW or W: 200 mW is 23 dBm", fractions=False)
_BS_POWER = Usual(-10, 70, "dBm, not mW or W: 20 W is 43 dBm", fractions=False)
_NOISE_DENSITY = Usual(-185, -135, "dBm in 1 Hz, not the noise of the whole band")
_ANTENNA_GAIN = Usual(-20, 35, "dBi, not a ratio")
_PATH_LOSS = Usual(75, 200, "dB of loss at 1 km, not at 1 m, and not a gain")
_SLOPE = Usual(12, 70, "dB, ten times the path loss exponent")
_DISTANCE = Usual(10, 50_000, "metres, not km")
_HEIGHT = Usual(0.3, 500, "metres")
_SNR = Usual(-60, 90, _DECIBELS)


# The keys that only say how to read the sites.
SITES_KEYS = ("sites_file", "columns", "sheet", "crs", "centre", "radius_m")


def _with_default(record: type, name: str, default: Any) -> Any:
    """An inherited field, with its rules."""
    field = record.__dataclass_fields__[name]  # type: ignore[attr-defined]
    return setting(default, **field.metadata)


@dataclass(frozen=True)
class Radio:
    """The link budget, and the pilots. Without a `pilot_length`, channels are known exactly."""

    bandwidth_mhz: float = setting(
        10.0, above=0, usual=Usual(0.012, 2500, "MHz, not Hz, kHz or GHz")
    )
    power_dbm: float = setting(23.0, least=-200, most=200, usual=_POWER)
    noise_dbm_per_hz: float = setting(-169.0, least=-300, most=100, usual=_NOISE_DENSITY)
    noise_figure_db: float = setting(7.0, least=0, most=100, usual=Usual(0, 30, _DECIBELS))
    _: KW_ONLY
    pilot_length: int | None = None
    coherence_length: int = 200
    pilot_power_dbm: float | None = setting(None, least=-200, most=200, usual=_POWER)
    bs_power_dbm: float = setting(43.0, least=-200, most=200, usual=_BS_POWER)
    user_noise_figure_db: float = setting(9.0, least=0, most=100, usual=Usual(0, 30, _DECIBELS))

    @property
    def power_mw(self) -> Any:
        return 10 ** (self.power_dbm / 10)

    @property
    def noise_mw(self) -> Any:
        return 10 ** ((self.noise_dbm_per_hz + self.noise_figure_db + 60) / 10) * self.bandwidth_mhz


@dataclass(frozen=True, kw_only=True)
class Generated(FadingSettings, Radio):
    """What the scenarios share that generate their channels."""

    sites_file: Any = setting(None, static=True)  # noqa: RUF009
    columns: Columns = setting(Columns(), static=True)  # noqa: RUF009
    sheet: str | None = setting(None, static=True)
    crs: str | int | None = setting(None, static=True)
    centre: Any = setting(None, static=True)  # noqa: RUF009
    radius_m: float | None = setting(None, above=0, usual=_DISTANCE, static=True)
    wraparound: bool = setting(False, static=True)
    bs_height_m: float = setting(0.0, least=0, usual=_HEIGHT)
    user_height_m: float = setting(0.0, least=0, usual=_HEIGHT)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network(Generated):
    """Sites on a hexagonal grid. The central ones cooperate; the others only interfere.

    A cell is one BS with its own link: a sector, or a pico. A link's channel fades around
    this mean gain in dB, less min(12 (angle / beamwidth_deg)^2, front_to_back_db) for a sector::

        antenna_gain_dbi - path_loss_at_1km_db - path_loss_db_per_decade log10(km) + shadowing

    Each field's name ends in its unit, where `spacings` are multiples of `site_spacing_m`. Those
    that start with `pico_` are the picos' own.

    Args:
        bandwidth_mhz: Turns Mbps into bits per complex sample, and sets the noise.
        power_dbm: Each user's limit.
        noise_dbm_per_hz: The noise at a BS, before `noise_figure_db`.
        sites: In all, of which the central `cooperating_sites` hold the L BSs.
        sectors: At each site; 1 is omnidirectional. `picos_per_site` stand between them.
        users_per_cell: K / L.
        bs_antennas: N.
        user_antennas: M.
        association: Users join the `strongest` BS, or the `nearest`, which ignores shadowing.
        min_distance_spacings: Keeps users away from a site.
        shadowing_db: The standard deviation, with `shadowing_correlation` between masts.
        outside_users_per_cell: Users at full power in each cell that does not cooperate.
        pico_fronthaul_ratio: A pico link's capacity over a sector's.
        pilot_length: Samples of pilots in each block of `coherence_length`. None is no estimation.
        pilot_power_dbm: Each user's. None is `power_dbm`.
        bs_power_dbm: Each BS's limit in the downlink, where `user_noise_figure_db` sets the noise.
        sites_file: A CSV, workbook or GeoJSON of sites, in place of the grid. They all cooperate.
        columns: The titles of its columns, as in `{"height": "Antenna (m)"}`, on any `sheet`.
        crs: The EPSG code of its positions.
        centre: A position or a site's name. Only the sites within `radius_m` of it are taken.
        coverage_radius_m: How far users lie from such a site. None suits each one's neighbours.
        wraparound: Whether copies of all the `sites` tile the plane.
        bs_height_m: With `user_height_m`, it makes distances 3D. A `pico_height_m` of None is this.
        fading: `rayleigh`, `local_scattering`, `rician` or `correlated_rician`.
        fading_draws: For each drop. A study reports each user's mean rate over them.
        subbands: Equal parts of the band. They fade alike as far as the RMS `delay_spread_ns` says.
        antenna_spacing_wavelengths: In a BS's linear array.
        azimuth_spread_deg: With `elevation_spread_deg`, the deviations of local scattering.
        rician_factor_db: The line of sight's power over the scattered power.
    """

    sites: int = setting(19, most=1000, static=True)
    cooperating_sites: int = setting(7, static=True)
    sectors: int = setting(3, most=12, static=True)
    picos_per_site: int = setting(0, least=0, most=12, static=True)
    users_per_cell: int = setting(20, static=True)
    bs_antennas: int = setting(2, static=True)
    user_antennas: int = setting(2, static=True)
    association: str = setting("strongest", choices=("strongest", "nearest"), static=True)
    site_spacing_m: float = setting(500.0, above=0, usual=_DISTANCE)
    min_distance_spacings: float = setting(0.07, above=0, most=0.45)
    antenna_gain_dbi: float = setting(14.0, usual=_ANTENNA_GAIN)
    beamwidth_deg: float = setting(70.0, above=0, usual=Usual(6.3, 360, "degrees, not radians"))
    front_to_back_db: float = setting(20.0, above=0, usual=Usual(0, 60, _DECIBELS))
    path_loss_at_1km_db: float = setting(128.1, usual=_PATH_LOSS)
    path_loss_db_per_decade: float = setting(37.6, above=0, usual=_SLOPE)
    shadowing_db: float = setting(
        8.0, least=0, usual=Usual(0, 15.9, "dB of deviation, not a variance")
    )
    shadowing_correlation: float = setting(0.5, least=0, most=1)
    outside_users_per_cell: float = setting(1.0, least=0)
    pico_distance_spacings: float = setting(0.35, above=0, most=0.49, static=True)
    pico_min_distance_spacings: float = setting(0.02, above=0, most=0.2)
    pico_antenna_gain_dbi: float = setting(5.0, usual=_ANTENNA_GAIN)
    pico_path_loss_at_1km_db: float = setting(140.7, usual=_PATH_LOSS)
    pico_path_loss_db_per_decade: float = setting(36.7, above=0, usual=_SLOPE)
    pico_fronthaul_ratio: float = setting(0.25, least=0)
    _: KW_ONLY
    pico_height_m: float | None = setting(None, least=0, usual=_HEIGHT)
    coverage_radius_m: float | None = setting(None, above=0, usual=_DISTANCE)
    pico_power_dbm: float = setting(30.0, least=-200, most=200, usual=_BS_POWER)

    @property
    def stations(self) -> int:
        if self.sites_file is not None:
            return len(read_sites(self, self.sectors).positions_m)
        return self.cooperating_sites * (self.sectors + self.picos_per_site)

    @property
    def users(self) -> int:
        return self.stations * self.users_per_cell


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class CellFree(Generated):
    """BSs and users scattered over a square, with no cells. Every BS cooperates.

    The defaults are the running example of Demir, Bjornson and Sanguinetti, "Foundations of
    User-Centric Cell-Free Massive MIMO" (2021). Fields that `Network` also has mean the same there.

    Args:
        stations: L, of `bs_antennas`.
        users: K, of `user_antennas`. They are uniform over the square.
        side_m: Of the square.
        placement: The BSs stand at `random` in each drop, or on a `grid`.
        sites_file: A file with a row for each BS, in place of `stations` and `placement`.
        shadowing_decorrelation_m: Two users' shadowing at a BS has correlation 1/2 this far apart.
    """

    stations: int = setting(100, static=True)
    users: int = setting(40, most=4096, static=True)
    bs_antennas: int = setting(4, static=True)
    user_antennas: int = setting(1, static=True)
    side_m: float = setting(1000.0, above=0, usual=_DISTANCE)
    placement: str = setting("random", choices=("random", "grid"), static=True)
    path_loss_at_1km_db: float = _with_default(Network, "path_loss_at_1km_db", 140.6)
    path_loss_db_per_decade: float = _with_default(Network, "path_loss_db_per_decade", 36.7)
    shadowing_db: float = _with_default(Network, "shadowing_db", 4.0)
    shadowing_decorrelation_m: float = setting(9.0, least=0)
    bandwidth_mhz: float = _with_default(Radio, "bandwidth_mhz", 20.0)
    power_dbm: float = _with_default(Radio, "power_dbm", 20.0)
    bs_power_dbm: float = _with_default(Radio, "bs_power_dbm", 23.0)
    user_noise_figure_db: float = _with_default(Radio, "user_noise_figure_db", 7.0)
    noise_dbm_per_hz: float = _with_default(Radio, "noise_dbm_per_hz", -174.0)
    pilot_length: int | None = _with_default(Radio, "pilot_length", 10)
    wraparound: bool = _with_default(Generated, "wraparound", True)
    bs_height_m: float = _with_default(Generated, "bs_height_m", 11.5)
    user_height_m: float = _with_default(Generated, "user_height_m", 1.5)
    fading: str = _with_default(Generated, "fading", "local_scattering")


@dataclass(frozen=True)
class FileScenario(Radio):
    """Channels from a file. See `load_channels` for the fields that describe it.

    With `noise_normalised` or `snr_db`, the noise is 1 and the power is `snr_db` above it, in place
    of the link budget.

    Args:
        path: The file, whose channels are amplitudes that include path loss unless normalised.
        bs_antennas: N, where the file does not tell. With `user_antennas`, M, it is `antennas`.
        bandwidth_mhz: With `power_dbm`, `noise_dbm_per_hz` and `noise_figure_db`, as in `Network`.
        pilot_length: With `coherence_length` and `pilot_power_dbm`, as in `Network`.
        pilot_snr_db: For normalised channels, in place of `pilot_power_dbm`. None is `snr_db`.
        prior: What the estimator assumes of the channels: `drop_gain` or `file_covariance`.
            It must be given if a scheme uses the pilots.
        subbands: This many of the subcarriers, evenly spread, are the subbands of one drop. None
            makes each subcarrier a drop of its own.
    """

    path: Any = None
    layout: Any = None
    variable: Any = None
    bs_antennas: int | None = None
    user_antennas: int | None = None
    symbols: Any = None
    subcarriers: Any = None
    noise_normalised: bool = False
    snr_db: float | None = setting(None, least=-300, most=300, usual=_SNR)
    total_subcarriers: int | None = None
    gain_db: float = setting(0.0, least=-300, most=300)
    _: KW_ONLY
    pilot_snr_db: float | None = setting(None, least=-300, most=300, usual=_SNR)
    prior: str | None = setting(None, choices=PRIORS)
    subbands: int | None = None

    @property
    def normalised(self) -> bool:
        return self.noise_normalised or self.snr_db is not None


Scenario = Network | CellFree | FileScenario
