"""O-RAN block floating point: twelve complex samples of one antenna share an exponent.

Its input is 16-bit integers. The encoder truncates each mantissa and the decoder only shifts it
back, as in srsRAN and the O-RAN Software Community's PHY. That is a decoder to the middle of each
step, with a bias of half a step.
"""

from collections.abc import Iterator
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jcran.compute.indexing import interpolated
from jcran.model.quantizers import few_bits, gaussian
from jcran.model.quantizers.quantizer import (
    WHOLE_BITS,
    Bias,
    OperatingPoints,
    Quantized,
    Quantizer,
    Staircase,
    entropy_bits,
)

_BLOCK_SAMPLES, _EXPONENT_BITS = 24, 8
_FULL_SCALE = 2 ** (WHOLE_BITS[-1] - 1)
_RMS = _FULL_SCALE / 10  # of a real sample, as a gain control holds it: 20 dB below full scale
_RARE = 1e-4  # the least exponents, up to this chance, are left out of the errors' correlation
_NARROW_WIDTHS = 4  # Up to this width, the errors' correlation is computed cell by cell.
_USUAL_MAGNITUDE_BITS = np.arange(12, 15)  # of a block's largest sample, but for 1 in 70,000


def bits_at(width: int) -> float:
    """The bits for each real sample, with its share of the exponent."""
    return width + _EXPONENT_BITS / _BLOCK_SAMPLES


def compress(
    blocks: Int[np.ndarray, "B 24"], width: int
) -> tuple[Int[np.ndarray, " B"], Int[np.ndarray, "B 24"]]:
    """The least exponent at which each block's mantissas fit `width` bits, and those mantissas."""
    magnitude_bits = np.frexp(np.maximum(blocks, ~blocks).max(1).astype(float))[1]
    exponents = np.maximum(magnitude_bits + 1 - width, 0)
    return exponents, blocks >> exponents[:, None]


def _mid_step(mantissas: Int[np.ndarray, "*shape"], exponents: np.ndarray | int) -> np.ndarray:
    return ((mantissas + 0.5) * 2.0**exponents - 0.5) / _RMS


@cache
def _input() -> tuple[Int[np.ndarray, " I"], gaussian.Cells]:
    integers = np.arange(-_FULL_SCALE, _FULL_SCALE)
    return integers, gaussian.cells_from((integers - 0.5) / _RMS)


def _exponents(width: int) -> Iterator[tuple[int, Float[np.ndarray, " I"]]]:
    """Each exponent, with its chance given one sample: the block fits it, but none below."""
    integers, cells = _input()
    fitted: np.ndarray | float = 0.0
    for exponent in range(WHOLE_BITS[-1] - width + 1):
        fits = np.maximum(integers, ~integers) < 2 ** (width - 1 + exponent)
        all_fit = fits * cells.probability[fits].sum() ** (_BLOCK_SAMPLES - 1)
        yield exponent, all_fit - fitted
        fitted = all_fit


def _point(width: int) -> tuple[float, Staircase]:
    integers, cells = _input()
    correlation, power, so_far, outputs = 0.0, 0.0, 0.0, []
    for exponent, chance in _exponents(width):
        decoded = _mid_step(integers >> exponent, exponent)
        correlation += (chance * cells.moment * decoded).sum()
        power += (chance * cells.probability * decoded**2).sum()
        so_far += chance @ cells.probability
        if so_far > _RARE:
            outputs.append((decoded + 0.5 / _RMS, chance))
    levels, chances = np.array(outputs).swapaxes(0, 1)[..., _FULL_SCALE:]
    mean = np.average(levels, 0, chances)
    steps = np.flatnonzero(np.diff(mean, prepend=0))
    return gaussian.sqnr_of(correlation, power), Staircase(steps / _RMS, mean[steps])


def _products() -> Float[np.ndarray, "P P"]:
    """E[q q'] for each two widths. A block's exponent at the narrowest fixes all others."""
    integers, cells = _input()
    total = np.zeros((len(WHOLE_BITS),) * 2)
    for largest, chance in _exponents(WHOLE_BITS[0]):
        exponents = np.maximum(largest - np.arange(len(WHOLE_BITS)), 0)[:, None]
        outputs = _mid_step(integers >> exponents, exponents)
        total += chance * cells.probability * outputs @ outputs.T
    return total


@cache
def _mid_step_points() -> OperatingPoints:
    sqnr, staircases = zip(*map(_point, WHOLE_BITS), strict=True)
    return OperatingPoints(np.array([*map(bits_at, WHOLE_BITS)]), np.array(sqnr), list(staircases))


@cache
def _bias_moments() -> Float[np.ndarray, "P 2"]:
    integers, cells = _input()
    moments = np.zeros((len(WHOLE_BITS), 3))
    for row, width in zip(moments, WHOLE_BITS, strict=True):
        for exponent, chance in _exponents(width):
            bias, share = (1 - 2**exponent) / (2 * _RMS), chance @ cells.probability
            gain = (chance * cells.moment) @ _mid_step(integers >> exponent, exponent)
            row += gain, share * bias, share * bias**2
    gain, mean, power = moments.T
    return np.stack([mean, np.sqrt(power - mean**2)], 1) / gain[:, None]


@cache
def _points() -> OperatingPoints:
    unbiased = _mid_step_points()
    return unbiased._replace(sqnr=1 / (1 / unbiased.sqnr + (_bias_moments() ** 2).sum(1)))


@cache
def _step_correlations() -> Float[np.ndarray, " R"]:
    """The correlation of two blocks' steps, at each of `few_bits.RHOS`."""
    reach = 2**_USUAL_MAGNITUDE_BITS
    edges = np.arange(-reach[-1], reach[-1] + 1, reach[0] // 8)
    fits = np.maximum(edges[:-1], ~edges[:-1]) < reach[:, None]
    covariances = []
    for rho in few_bits.RHOS:
        both_fit = fits @ gaussian.joint_probability((edges - 0.5) / _RMS, rho) @ fits.T
        all_fit = (both_fit / both_fit[-1, -1]) ** _BLOCK_SAMPLES
        chance = np.diff(np.diff(all_fit, axis=0, prepend=0), axis=1, prepend=0)
        covariances.append(reach @ chance @ reach - (chance.sum(0) @ reach) ** 2)
    return np.array(covariances) / covariances[0]


def _bias_correlation(rho: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
    return interpolated(jnp.asarray(_step_correlations(), rho.dtype), few_bits.place_of(rho))


def _narrow_products(rho: float) -> Float[np.ndarray, "W W"]:
    """E[q q'] for the narrow widths, summed over the sizes of both blocks' largest samples."""
    widths, reach = np.array(WHOLE_BITS[:_NARROW_WIDTHS]), 2**_USUAL_MAGNITUDE_BITS
    edges = np.arange(-reach[-1], reach[-1] + 1, reach[0] >> (_NARROW_WIDTHS - 1))
    cells, exponents = edges[:-1], (_USUAL_MAGNITUDE_BITS + 1 - widths[:, None])[..., None]
    outputs = _mid_step(cells >> exponents, exponents)
    fits = np.maximum(cells, ~cells) < reach[:, None]
    both_fit = fits[:, None, :, None] & fits[None, :, None, :]
    joint = both_fit * gaussian.joint_probability((edges - 0.5) / _RMS, rho)
    all_fit = joint * joint.sum((2, 3), keepdims=True) ** (_BLOCK_SAMPLES - 1)
    chance = np.diff(np.diff(all_fit, axis=0, prepend=0), axis=1, prepend=0)
    return np.einsum("vmx,mnxy,wny->vw", outputs, chance, outputs, optimize=True)


def _quantize(samples: Float[np.ndarray, " n"], bits: float) -> Quantized:
    integers = np.clip(np.rint(_RMS * samples), -_FULL_SCALE, _FULL_SCALE - 1).astype(np.int32)
    exponents, mantissas = compress(integers.reshape(-1, _BLOCK_SAMPLES), int(bits))
    entropy = entropy_bits(mantissas) + entropy_bits(exponents) / _BLOCK_SAMPLES
    return Quantized((mantissas << exponents[:, None]).ravel() / _RMS, entropy)


_MID_STEP = Quantizer(
    name="bfp_mid_step",
    summary="Block floating point, decoded to the middle of each step.",
    points=_mid_step_points,
    products=_products,
    pair_correlation=few_bits.tabulated(_mid_step_points, _narrow_products),
)
QUANTIZER = Quantizer(
    name="bfp",
    summary="O-RAN block floating point on each antenna, at the widest mantissa that fits.",
    points=_points,
    bias=Bias(_MID_STEP, _bias_moments, _bias_correlation),
    quantize=_quantize,
    block_samples=_BLOCK_SAMPLES,
    integer_bits=True,
    takes_transform=False,
)
