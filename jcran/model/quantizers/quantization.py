"""Which quantizer the BSs use and on what, and so what an output of a given SQNR costs.

An output is a row a of A, and its SQNR is a Cov(y) a^H. A scalar quantizer of relative distortion D
has an SQNR of (1 - D) / D.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.choices import Choice, Table
from jcran.compute import linalg
from jcran.compute.indexing import interpolated
from jcran.model.quantizers.quantizer import IDEAL, Quantizer

Count = int | Int[Array, " L"]  # the same for every BS, or each one's own
NATS_PER_REAL_BIT = 2 * math.log(2)  # of a complex sample, for one bit on each of its parts
_LEAST_LOG_SQNR, _GRID_STEP, _GRID_POINTS = -30.0, 1 / 128, 64 * 128


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Transform(Choice):
    """What a real quantizer acts on."""

    per_antenna: bool = False


DESIGNED = Transform(
    name="designed",
    summary="A real quantizer acts on the outputs of a transform, each with bits of its own.",
)
PER_ANTENNA = Transform(
    name="per_antenna",
    summary="A real quantizer acts on each antenna, all with the same bits.",
    per_antenna=True,
)
TRANSFORMS = Table("transform", DESIGNED, PER_ANTENNA)


class Quantization(NamedTuple):
    quantizer: Quantizer = IDEAL
    transform: Transform = DESIGNED
    max_dimensions: int | None = None

    @property
    def per_antenna(self) -> bool:
        """Whether there is no transform, and all antennas get the same bits."""
        return self.transform.per_antenna or not self.quantizer.takes_transform

    @property
    def constrained(self) -> bool:
        """Whether some A within the paper's fronthaul limits cannot be sent."""
        return self != Quantization()

    def dimensions(self, antennas: Count) -> Any:
        """The most outputs of a BS with so many antennas, or of each."""
        if isinstance(antennas, int):
            return min(antennas, self.max_dimensions or antennas)
        return antennas.clip(max=self.max_dimensions)

    def usable_part(self, quantizers: Complex[Array, "L N N"]) -> Complex[Array, "L N N"]:
        """The part of A that can be built: all of it, or without a transform its diagonal."""
        return quantizers * linalg.identity_like(quantizers) if self.per_antenna else quantizers

    def link_loads_bits(self, antennas: int) -> Float[np.ndarray, " steps"]:
        """Each load that integer bits can put on a link, a complex sample, in rising order."""
        assert self.quantizer.points is not None
        bits, outputs = self.quantizer.points().bits, self.dimensions(antennas)
        return 2 * (outputs * bits if self.per_antenna else np.arange(1, outputs * bits[-1] + 1))

    def allows(self, quantizers: Complex[Array, "L N N"]) -> Bool[Array, ""]:
        """Whether A has few enough rows, and is diagonal if there is no transform."""
        rows = (quantizers != 0).any(-1).sum(-1).max()
        usable = (self.usable_part(quantizers) == quantizers).all()
        return usable & (rows <= self.dimensions(quantizers.shape[-1]))

    def relaxed_load_nats(self, sqnr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """Each output's load. Integer bits are relaxed to a smooth curve through their points."""
        if not self.quantizer.scalar:
            return jnp.log1p(sqnr)
        table = jnp.asarray(_excess_nats(self.quantizer), sqnr.dtype)
        place = jnp.log(jnp.maximum(sqnr, math.exp(_LEAST_LOG_SQNR))) - _LEAST_LOG_SQNR
        return jnp.log1p(sqnr) + interpolated(table, place / _GRID_STEP) * sqnr / (1 + sqnr)

    def bits(self, sqnr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The fewest bits for each real sample that reach the SQNR, or inf if none do."""
        if not self.quantizer.integer_bits:
            return self.relaxed_load_nats(sqnr) / NATS_PER_REAL_BIT
        bits = jnp.append(self.table(sqnr.dtype)[0], jnp.inf)
        return jnp.where(jnp.isnan(sqnr), sqnr, bits[self._least_point(sqnr)])

    def reached(self, sqnr: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The SQNR of those bits. One that no bits reach stays as it is."""
        if not self.quantizer.integer_bits:
            return sqnr
        table, point = self.table(sqnr.dtype)[1], self._least_point(sqnr)
        return jnp.where(point < len(table), table.at[point].get(mode="clip"), sqnr)

    def _least_point(self, sqnr: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
        rounding = 1 + linalg.by_precision(sqnr, 1e-5, 2e-3)
        return count_below(self.table(sqnr.dtype)[1] * rounding, sqnr)

    def table(self, dtype: jnp.dtype) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
        """The bits and the SQNR at each point of a quantizer's table, from zero up."""
        assert self.quantizer.points is not None
        points = self.quantizer.points()
        bits, sqnr = (jnp.asarray(np.append(0, each), dtype) for each in points[:2])
        return bits, sqnr


def count_below(table: Float[Array, " P"], values: Float[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jnp.searchsorted(table, values, method="compare_all")


@cache
def _excess_nats(quantizer: Quantizer) -> Float[np.ndarray, " G"]:
    """What it needs beyond the ideal quantizer, over 1 - D, on an even grid of log SQNR.

    That ratio is smooth, and levels out at both ends of the table.
    """
    from scipy.interpolate import PchipInterpolator

    assert quantizer.points is not None
    bits, sqnr, _ = quantizer.points()
    excess = (NATS_PER_REAL_BIT * bits - np.log1p(sqnr)) * (1 + sqnr) / sqnr
    grid = _LEAST_LOG_SQNR + _GRID_STEP * np.arange(_GRID_POINTS)
    return PchipInterpolator(np.log(sqnr), excess)(np.clip(grid, *np.log(sqnr[[0, -1]])))
