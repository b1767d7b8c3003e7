"""Small-scale fading: the models, and drawing a channel from one."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float, Int

from jcran.base.choices import Choice, Table
from jcran.base.schema import Usual, setting
from jcran.compute import linalg, roots
from jcran.network import local_scattering
from jcran.network.drop import Prior, complex_normal, key_of_draw, uniform

_USER_ANTENNA_SPACING = 0.5  # wavelengths
_SPREAD = Usual(0.9, 180, "degrees, not radians")


class Links(NamedTuple):
    """The mean gains, and where each BS sees each user: from its broadside, and downwards."""

    gain: Float[Array, "L K"]
    azimuth_rad: Float[Array, "L K"]
    elevation_rad: Float[Array, "L K"]


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fading(Choice):
    """A model of small-scale fading.

    Attributes:
        keys: The scenario's fields that it reads.
        correlation: That of the scattered waves over a BS's antennas. None is the identity.
        direct_share: The share of the power that is not scattered, if any.
    """

    keys: tuple[str, ...] = ()
    correlation: Callable[["FadingSettings", Links, int], Complex[Array, "L K N N"]] | None = None
    direct_share: Callable[["FadingSettings"], Float[Array, ""] | float] | None = None


_LOCAL_SCATTERING = Fading(
    name="local_scattering",
    summary="Rayleigh, correlated over a BS's antennas by scatterers around the user.",
    keys=("antenna_spacing_wavelengths", "azimuth_spread_deg", "elevation_spread_deg"),
    correlation=lambda scenario, links, antennas: local_scattering.correlation(
        antennas,
        scenario.antenna_spacing_wavelengths,
        links.azimuth_rad,
        links.elevation_rad,
        jnp.deg2rad(scenario.azimuth_spread_deg),
        jnp.deg2rad(scenario.elevation_spread_deg),
    ),
)
_RICIAN = Fading(
    name="rician",
    summary="A line of sight, and independent Rayleigh fading.",
    keys=("antenna_spacing_wavelengths", "rician_factor_db"),
    direct_share=lambda scenario: 1 / (1 + 10 ** (-scenario.rician_factor_db / 10)),
)
FADINGS = Table(
    "scenario.fading",
    Fading(name="rayleigh", summary="Independent Rayleigh fading at every antenna."),
    _LOCAL_SCATTERING,
    _RICIAN,
    dataclasses.replace(
        _RICIAN,
        name="correlated_rician",
        summary="A line of sight, and local scattering.",
        keys=(*_LOCAL_SCATTERING.keys, "rician_factor_db"),
        correlation=_LOCAL_SCATTERING.correlation,
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class FadingSettings:
    """A generated scenario's fields for its fading."""

    fading: str = setting("rayleigh", choices=FADINGS, static=True)
    fading_draws: int = setting(1, most=2**20)
    subbands: int = setting(1, most=4096, static=True)
    delay_spread_ns: float = setting(300.0, least=0, usual=Usual(5, 20_000, "ns, not s or µs"))
    antenna_spacing_wavelengths: float = setting(0.5, above=0, most=10, static=True)
    azimuth_spread_deg: float = setting(15.0, least=0, usual=_SPREAD)
    elevation_spread_deg: float = setting(15.0, least=0, usual=_SPREAD)
    rician_factor_db: float = setting(
        10.0, least=-100, most=100, usual=Usual(-20, 40, "dB, not a ratio")
    )


def draw_channel(
    key: Array,
    draw: Int[Array, ""] | int,
    scenario: FadingSettings,
    links: Links,
    antennas: tuple[int, int],
    bandwidth_mhz: Float[Array, ""] | float,
) -> tuple[Complex[Array, "*F L K N M"], Prior]:
    """Draw one fading channel of a placement, and give its prior. `antennas` is N and M."""
    model = FADINGS[scenario.fading]
    amplitude = jnp.sqrt(links.gain)[:, :, None, None]
    shape = (*links.gain.shape, *antennas)
    if scenario.subbands == 1:
        scattered = complex_normal(key_of_draw(key, draw), shape)
    else:
        spread = 1e-3 * scenario.delay_spread_ns * bandwidth_mhz
        scattered = _tapped_delay_line(key_of_draw(key, draw), shape, scenario.subbands, spread)
    root, mean = jnp.eye(antennas[0], dtype=scattered.dtype)[None, None], None
    if model.correlation is not None:
        root = roots.hermitian_root(model.correlation(scenario, links, antennas[0]))
        whole = jnp.broadcast_to(root, (*scattered.shape[:-1], antennas[0]))
        scattered = linalg.matmul(whole, scattered)
    if model.direct_share is not None:
        share = model.direct_share(scenario)
        sight_key = jax.random.fold_in(key, 0)  # which no draw takes
        mean = amplitude * jnp.sqrt(share) * _line_of_sight(sight_key, scenario, links, antennas)
        amplitude *= jnp.sqrt(1 - share)
    channel = jnp.broadcast_to(amplitude, scattered.shape) * scattered
    if mean is not None:
        channel += jnp.broadcast_to(mean, channel.shape)
    return channel, Prior(links.gain, amplitude * root, mean)


def _tapped_delay_line(
    key: Array, shape: tuple[int, ...], subbands: int, spread: Float[Array, ""] | float
) -> Complex[Array, "F *shape"]:
    """CN(0, 1) responses at the subbands' centres, for an RMS delay `spread` in units of 1 / B.

    Tap t is at the delay t / 2B, and has the power (1 - a) a^t. Taps 2F apart turn alike from
    subband to subband, so the endless line is folded into 2F taps without error. Subbands n apart
    then have the correlation (1 - a) / (1 - a exp(-j pi n / F)).
    """
    in_taps = 2 * jnp.asarray(spread)  # which is sqrt(a) / (1 - a)
    decay = (2 * in_taps / (1 + jnp.sqrt(1 + 4 * in_taps**2))) ** 2
    powers = decay ** jnp.arange(2 * subbands, dtype=decay.dtype)
    amplitudes = jnp.sqrt(powers / powers.sum()).reshape(-1, *[1] * len(shape))
    return jnp.fft.fft(amplitudes * complex_normal(key, (2 * subbands, *shape)), axis=0)[:subbands]


def _line_of_sight(
    key: Array, scenario: FadingSettings, links: Links, antennas: tuple[int, int]
) -> Complex[Array, "L K N M"]:
    """The line-of-sight channels, each with a random phase and angle of departure."""
    phase, departure = 2 * math.pi * uniform(key, (2, *links.gain.shape))
    level = jnp.cos(links.elevation_rad)
    at_station = local_scattering.steering(
        antennas[0],
        scenario.antenna_spacing_wavelengths,
        jnp.sin(links.azimuth_rad) * level,
    )
    at_user = local_scattering.steering(
        antennas[1], _USER_ANTENNA_SPACING, jnp.sin(departure) * level
    )
    return jnp.exp(1j * phase)[..., None, None] * at_station[..., None] * at_user[..., None, :]
