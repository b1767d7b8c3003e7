"""The record of a file's sites."""

import dataclasses
import hashlib

import numpy as np
from jaxtyping import Complex, Float, Shaped

FIRST_SECTOR_RAD = np.pi / 6


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """A row for each site, or for each sector.

    Attributes:
        positions_m: East + i north. `masts_m` is the middle of each row's site.
        boresight_rad: From east towards north. Like the next two, it is NaN if not given.
        places: Where each stands in the file, such as `line 3`.
        listed_by_sector: The file has a row for each sector.
        description, warnings: For the user, about how the file was read.
    """

    positions_m: Complex[np.ndarray, " n"]
    masts_m: Complex[np.ndarray, " n"]
    boresight_rad: Float[np.ndarray, " n"]
    height_m: Float[np.ndarray, " n"]
    antennas: Float[np.ndarray, " n"]
    fronthaul_mbps: Float[np.ndarray, " n"] | None
    names: Shaped[np.ndarray, " n"] | None
    places: Shaped[np.ndarray, " n"]
    listed_by_sector: bool
    description: str
    warnings: tuple[str, ...] = ()

    @property
    def centre_m(self) -> complex:
        x, y = self.positions_m.real, self.positions_m.imag
        return complex(x.min() + x.max(), y.min() + y.max()) / 2

    @property
    def span_m(self) -> float:
        """The longer side of the rectangle that holds them."""
        return float(max(np.ptp(self.positions_m.real), np.ptp(self.positions_m.imag)))

    def by_sector(self, sectors: int) -> "Sites":
        """Give each BS a row. A site's sectors go clockwise, and share its fronthaul equally."""
        if self.listed_by_sector or sectors == 1:
            return self
        first = np.nan_to_num(self.boresight_rad, nan=FIRST_SECTOR_RAD)
        mbps = self.fronthaul_mbps
        return dataclasses.replace(
            self,
            positions_m=self.positions_m.repeat(sectors),
            masts_m=self.masts_m.repeat(sectors),
            places=self.places.repeat(sectors),
            boresight_rad=(first[:, None] - 2 * np.pi * np.arange(sectors) / sectors).ravel(),
            height_m=self.height_m.repeat(sectors),
            antennas=self.antennas.repeat(sectors),
            fronthaul_mbps=None if mbps is None else mbps.repeat(sectors) / sectors,
            names=None if self.names is None else self.names.repeat(sectors),
        )

    def fingerprint(self) -> str:
        """A checksum of the numbers alone, so that a file may be saved again in another form."""
        arrays = (
            self.positions_m,
            self.masts_m,
            self.boresight_rad,
            self.height_m,
            self.antennas,
            self.fronthaul_mbps,
        )
        values = [None if array is None else array.tolist() for array in arrays]
        return hashlib.sha256(repr(values).encode()).hexdigest()
