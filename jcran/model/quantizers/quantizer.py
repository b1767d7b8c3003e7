"""What a quantizer provides. A scalar one acts on the real and the imaginary part of an output."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jcran.base.choices import Choice

WHOLE_BITS = range(1, 17)  # for each real sample; a radio's converters give no more


class Staircase(NamedTuple):
    """An odd function of N(0, 1): from each threshold up, it has that level, and below all, zero.

    For a quantizer that adapts to other samples, it is the mean output for each input.
    """

    thresholds: Float[np.ndarray, " n"]
    levels: Float[np.ndarray, " n"]


class OperatingPoints(NamedTuple):
    """A quantizer's points for a Gaussian input, rising. The distortion D is 1 / (1 + sqnr).

    `bits` is what is sent for each real sample.
    """

    bits: Float[np.ndarray, " P"]
    sqnr: Float[np.ndarray, " P"]
    staircases: list[Staircase]


class Quantized(NamedTuple):
    """The decoded samples, and the measured entropy of what was sent, in bits for each."""

    samples: Float[np.ndarray, " n"]
    entropy_bits: float


class PairCorrelation(NamedTuple):
    """The correlation of two quantizers' errors. `trust` falls from 1 to 0 where it fails."""

    value: Float[Array, "*pairs"]
    trust: Float[Array, "*#pairs"]


# Given the correlation of two real inputs, from 0 to 1, and the SQNR of each.
PairCorrelator = Callable[[Array, Array, Array], PairCorrelation]


class Bias(NamedTuple):
    """What a decoder adds to the real and the imaginary part alike, beside an odd function.

    Attributes:
        unbiased: The quantizer without it.
        moments: Computes its mean and standard deviation at each point, at unit gain.
        correlation: Of two outputs' biases, given that of their real inputs, from 0 to 1.
    """

    unbiased: "Quantizer"
    moments: Callable[[], Float[np.ndarray, "P 2"]]
    correlation: Callable[[Array], Array]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Quantizer(Choice):
    """The ideal quantizer has neither `points` nor `quantize`.

    Attributes:
        points: Computes its table.
        products: Computes E[q q'] for each two of its points, where both get the same input.
            Without it, its thresholds are taken to be evenly spaced, with a cell around zero.
        pair_correlation: Where it is trusted, it replaces the series in `correlation`.
        bias: If it has one, the errors' correlation comes from there.
        quantize: Given samples of unit variance and the bits for each. Their number is a multiple
            of `block_samples`.
        block_samples: The real samples that it takes at a time.
        integer_bits: It exists only at its `points`, and not between them.
        takes_transform: It can act on the outputs of a transform, and not only on antennas.
    """

    points: Callable[[], OperatingPoints] | None = None
    products: Callable[[], Float[np.ndarray, "P P"]] | None = None
    pair_correlation: PairCorrelator | None = None
    bias: Bias | None = None
    quantize: Callable[[Float[np.ndarray, " n"], float], Quantized] | None = None
    block_samples: int = 1
    integer_bits: bool = False
    takes_transform: bool = True

    @property
    def scalar(self) -> bool:
        return self.points is not None


def entropy_bits(symbols: Int[np.ndarray, "*shape"]) -> float:
    """The entropy of the symbols' histogram."""
    shares = np.unique(symbols, return_counts=True)[1] / symbols.size
    return float(shares @ np.log2(1 / shares))


IDEAL = Quantizer(
    name="ideal",
    summary="The paper's vector quantizer, which needs infinitely long blocks.",
)
