"""Whether a scenario's SNR is plausible, and if not, which key is the likely cause."""

import dataclasses
import math
from typing import Any

from jcran.network.files.gains import Survey
from jcran.network.parameters import CellFree, FileScenario, Generated, Network, Radio

_TYPICAL_SNR_DB = (-20.0, 70.0)  # of the median user
_MOST_SNR_DB = 100.0  # of any user
_LEAST_PATH_LOSS_DB = 25.0  # less than free space loses over 1 m at 500 MHz


def power_and_noise_mw(scenario: Radio) -> tuple[float, float]:
    if isinstance(scenario, FileScenario) and scenario.normalised:
        return 10 ** ((scenario.snr_db or 0) / 10), 1.0
    return scenario.power_mw, scenario.noise_mw


def downlink_power_and_noise_mw(scenario: Radio) -> tuple[float, float]:
    """A BS's limit, and the thermal noise of a user. Normalised channels have the uplink's."""
    if isinstance(scenario, FileScenario) and scenario.normalised:
        return power_and_noise_mw(scenario)
    at_user = 10 ** ((scenario.user_noise_figure_db - scenario.noise_figure_db) / 10)
    return 10 ** (scenario.bs_power_dbm / 10), scenario.noise_mw * at_user


def pilot_power_mw(scenario: Radio) -> float:
    own_db = scenario.pilot_power_dbm
    if isinstance(scenario, FileScenario) and scenario.normalised:
        own_db = scenario.pilot_snr_db
    return power_and_noise_mw(scenario)[0] if own_db is None else 10 ** (own_db / 10)


def snr_db(scenario: Radio, gains: Survey) -> list[float]:
    """The weakest, the median and the strongest user's, on its best link against thermal noise."""
    power, noise = power_and_noise_mw(scenario)
    return [
        _db(gain) + _db(power) - _db(noise)
        for gain in (gains.weakest, gains.typical, gains.greatest)
    ]


def generated_warnings(scenario: Generated, gains: Survey) -> list[str]:
    return _implausible(scenario, gains, "the scenario's link budget")


def file_warnings(scenario: FileScenario, gains: Survey) -> list[str]:
    if not gains.greatest:
        return []
    gain_db = _db(gains.typical)
    has_path_loss = gain_db < -_LEAST_PATH_LOSS_DB
    if not scenario.normalised and not has_path_loss:
        return [
            f"the median gain is {gain_db:.1f} dB, which is implausible for channels that include "
            f"path loss, and gives an SNR of {snr_db(scenario, gains)[1]:.1f} dB. If they are "
            "normalised, set scenario.noise_normalised=true or scenario.snr_db. "
            "To add a loss, set scenario.gain_db"
        ]
    if scenario.normalised and has_path_loss:
        others = "whether the file includes path loss: then unset scenario.noise_normalised and "
        return _implausible(scenario, gains, others + "scenario.snr_db")
    return _implausible(scenario, gains, "the file's scale, which scenario.gain_db corrects")


def _implausible(scenario: Radio, gains: Survey, otherwise: str) -> list[str]:
    _, typical, greatest = snr_db(scenario, gains)
    too_low = typical < _TYPICAL_SNR_DB[0]
    if not too_low and typical <= _TYPICAL_SNR_DB[1] and greatest <= _MOST_SNR_DB:
        return []
    keys = [f"scenario.{key}" for key in _suspects(scenario, -1 if too_low else 1)]
    return [
        f"the SNR is implausible: {typical:.1f} dB for the median user, and {greatest:.1f} dB for "
        f"the strongest. Check {', '.join(keys)}{', or else ' * bool(keys)}{otherwise}"
    ]


def _suspects(scenario: Radio, direction: int) -> list[str]:
    """The keys that moved the SNR over 3 dB in `direction` from its default, the furthest first."""
    moved = {}
    for field in dataclasses.fields(scenario):
        if isinstance(getattr(scenario, field.name), float):
            default: Any = {field.name: field.default or 0.0}
            reset = dataclasses.replace(scenario, **default)
            moved[field.name] = direction * (_budget_db(scenario) - _budget_db(reset))
    return sorted((key for key in moved if moved[key] > 3), key=lambda key: -moved[key])


def _budget_db(scenario: Radio) -> float:
    """The part of a typical SNR that the keys set."""
    power, noise = power_and_noise_mw(scenario)
    budget = _db(power) - _db(noise)
    if isinstance(scenario, FileScenario):
        return budget + scenario.gain_db + _db(scenario.total_subcarriers or 1)
    if isinstance(scenario, CellFree):
        distance_m = scenario.side_m / math.sqrt(scenario.stations) / 2
    else:
        assert isinstance(scenario, Network)
        distance_m, budget = scenario.site_spacing_m / 3, budget + scenario.antenna_gain_dbi
    decades = math.log10(distance_m / 1000)
    loss = scenario.path_loss_at_1km_db + scenario.path_loss_db_per_decade * decades
    return budget - loss + scenario.shadowing_db


def _db(ratio: float) -> float:
    return 10 * math.log10(ratio) if ratio else -math.inf
