"""The spatial correlation of a uniform linear array, when the scatterers lie around the user.

A wave from azimuth u and elevation v turns by x sin(u) cos(v) between two antennas that are
x / 2 pi wavelengths apart. Its phasor has a Fourier series in u and v, over a and b of equal
parity, whose coefficients are J_{(a+b)/2}(x/2) J_{(a-b)/2}(x/2). A Gaussian spread only damps each
term, so the expectation needs no quadrature.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float
from scipy.special import jv


def steering(
    antennas: int, spacing_wavelengths: float, sine: Float[Array, "*links"]
) -> Complex[Array, "*links N"]:
    """A linear array's response. `sine` is sin(azimuth from broadside) cos(elevation)."""
    places = jnp.arange(antennas, dtype=sine.dtype).reshape(*(1,) * sine.ndim, -1)
    return jnp.exp(-2j * math.pi * spacing_wavelengths * sine[..., None] * places)


def correlation(
    antennas: int,
    spacing_wavelengths: float,
    azimuth_rad: Float[Array, "*links"],
    elevation_rad: Float[Array, "*links"],
    azimuth_spread_rad: Float[Array, ""] | float,
    elevation_spread_rad: Float[Array, ""] | float,
) -> Complex[Array, "*links N N"]:
    """E[a a^H] for the steering vector a, when each angle has a Gaussian deviation."""
    halves = math.pi * spacing_wavelengths * np.arange(antennas)
    terms = math.ceil(halves[-1] + 6 * halves[-1] ** (1 / 3)) + 4  # the rest are below 1e-15
    bessel = jv(np.arange(-terms, 2 * terms)[None], halves[:, None])
    index = np.arange(terms)

    def part(odd: int) -> Float[Array, "links N"]:
        """The even orders make the real part, and the odd ones the imaginary."""
        orders = jnp.asarray(2 * index + odd, azimuth_rad.dtype)[None]
        both_signs = jnp.where(orders > 0, 2, 1)
        of_azimuth = (jnp.sin if odd else jnp.cos)(azimuth_rad.reshape(-1, 1) * orders)
        of_azimuth *= both_signs * jnp.exp(-((orders * azimuth_spread_rad) ** 2) / 2)
        of_elevation = jnp.cos(elevation_rad.reshape(-1, 1) * orders)
        of_elevation *= both_signs * jnp.exp(-((orders * elevation_spread_rad) ** 2) / 2)

        def at_lag(values: Array) -> Float[Array, " links"]:
            sums, differences = index[:, None] + index + odd, index[:, None] - index
            coefficients = values[terms + sums] * values[terms + differences]
            return (jnp.matmul(of_azimuth, coefficients, precision="highest") * of_elevation).sum(1)

        return lax.map(at_lag, jnp.asarray(bessel, orders.dtype)).T

    lags = np.arange(antennas)[None] - np.arange(antennas)[:, None]
    signs = jnp.asarray(np.sign(lags), azimuth_rad.dtype)[None]
    matrices = lax.complex(part(0)[:, abs(lags)], signs * part(1)[:, abs(lags)])
    return matrices.reshape(*azimuth_rad.shape, antennas, antennas)
