"""A file of channels, seen as a sequence of drops."""

import hashlib
import itertools
import math
import os
import textwrap
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Real
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from jcran.base import checks, input_warnings
from jcran.network.files import gains
from jcran.network.files.formats import open_array, open_reader
from jcran.network.files.layouts import (
    LINK_AXES,
    Antennas,
    Selection,
    find_preset,
    resolve_layout,
    select,
)
from jcran.network.files.stored import Reader, complex_type
from jcran.network.files.variables import Variable

CHUNK_BYTES = 32 * 2**20
MOST_GAIN_DB = 300


class ChannelFile:
    """Uplink channels in a NumPy, MATLAB or HDF5 file, read on demand.

    The selected symbols and subcarriers become further drops, the subcarrier varying fastest.
    No file handle stays open between calls. Bad or ambiguous input raises a ValueError that names
    the file, and real-valued data gives an `InputWarning`.

    Args:
        path: The file.
        layout: ``"native"``, ``"sionna"``, ``"deepmimo"``, or one name for each stored axis.
            None is ``"native"``, for an array that has all five axes.
        variable: The array to read, if the file holds several: ``"H"``, a field ``"data.H"``, or
            the names of the real and the imaginary part.
        antennas: ``(N, M)``, either of which may be None. Stacked axes need it.
        symbols: The index or indices to keep; None keeps all.
        subcarriers: The index or indices to keep; None keeps all.
        total_subcarriers: The channels are multiplied by its root, which DeepMIMO divides them
            by. That layout needs it. For any other, None is 1.
        gain_db: A further gain in power, on every link.

    Attributes:
        shape: ``(drops, L, K, N, M)``.
        dtype: complex64 for single-precision data, else complex128.
        samples_per_realisation: Drop ``i`` is part of the independent realisation
            ``i // samples_per_realisation``.
        warnings: The text of each warning that opening the file gave.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        layout: str | Sequence[str] | None = None,
        *,
        variable: Variable = None,
        antennas: Antennas = None,
        symbols: Selection = None,
        subcarriers: Selection = None,
        total_subcarriers: int | None = None,
        gain_db: float = 0.0,
    ) -> None:
        if not isinstance(path, str | os.PathLike):
            raise ValueError(f"the path of a channel file must be a string or a Path; got {path!r}")
        self._name = os.fspath(path)
        self.path = Path(os.path.expanduser(path)).absolute()
        if isinstance(layout, Iterator):
            layout = list(layout)
        with self._naming_the_file():
            self._variable, self._array = open_array(self.path, variable)
            self._layout = resolve_layout(layout, self._array, antennas)
            sizes = self._layout.sizes
            self._samples = (
                range(sizes["drop"]),
                select(symbols, "symbol", sizes["symbol"]),
                select(subcarriers, "subcarrier", sizes["subcarrier"]),
            )
            if total_subcarriers is None and find_preset(layout).divided:
                raise ValueError(
                    "DeepMIMO divides its channels by the root of its total number of subcarriers, "
                    "which the file does not give. Set `total_subcarriers` to the ofdm.subcarriers "
                    "that made it (512 by default), or to 1 if you have undone the division"
                )
            self._gain_db = _total_gain_db(total_subcarriers, gain_db)
        self._count_drops()
        self.dtype = complex_type(self._array.dtype)
        self.warnings = [f"{self._name}: {doubt}" for doubt in self._layout.warnings]
        input_warnings.warn(self.warnings)

    def _count_drops(self) -> None:
        self._grid = tuple(map(len, self._samples))
        self.samples_per_realisation = math.prod(self._grid[1:])
        self.shape = (math.prod(self._grid), *(self._layout.sizes[axis] for axis in LINK_AXES))

    @property
    def subcarriers(self) -> list[int]:
        """The indices of those that are selected."""
        return list(self._samples[2])

    def thin_subcarriers(self, subbands: int) -> None:
        """Cut the selected subcarriers into this many equal parts, and keep the middle of each."""
        subbands, chosen = checks.whole_number("`subbands`", subbands, 1), self.subcarriers
        if subbands > len(chosen):
            raise ValueError(
                f"{self._name}: `subbands` is {subbands}, but it has "
                f"{_count(len(chosen), 'subcarrier')} selected and not null"
            )
        middles = (2 * np.arange(subbands) + 1) * len(chosen) // (2 * subbands)
        self._samples = (*self._samples[:2], [chosen[place] for place in middles])
        self._count_drops()

    def leave_out_null_subcarriers(self) -> list[int]:
        """Deselect and return the subcarriers that are zero throughout, unless all of them are."""
        realisations, symbols, subcarriers = self._samples
        null = list(subcarriers) if len(subcarriers) > 1 else []
        step = max(CHUNK_BYTES // (16 * len(subcarriers) * math.prod(self.shape[1:])), 1)
        with self._naming_the_file(), open_reader(self._array) as reader:
            for start, symbol in itertools.product(realisations[::step], symbols):
                if not null:
                    break
                block = self._block(reader, [realisations[start : start + step], [symbol], null])
                null = [each for place, each in enumerate(null) if not block[:, :, place].any()]
        if len(null) == len(subcarriers):
            return []
        self._samples = realisations, symbols, [each for each in subcarriers if each not in null]
        self._count_drops()
        return null

    def read(self, start: int, stop: int) -> Complex[np.ndarray, "drops L K N M"]:
        """The channels of drops ``start`` to ``stop - 1``, checked to be finite."""
        with self._naming_the_file():
            if not 0 <= start <= stop <= self.shape[0]:
                raise ValueError(f"cannot read drops {start}:{stop} of {self.shape[0]}")
            with open_reader(self._array) as reader:
                return self._read(reader, start, stop)

    def gain_range(self) -> tuple[float, float]:
        """The least and greatest, over drops and users, of the strongest link's mean ``|h|^2``.

        Every drop is read, a chunk at a time, so this also finds any NaN or infinity.
        """
        survey = self.survey(self.shape[0])
        return survey.least, survey.greatest

    def survey(self, drops: int) -> gains.Survey:
        """How strong the first ``drops`` drops are, and who has no channel in them."""
        return gains.survey(self.chunks(drops))

    def chunks(self, drops: int) -> Iterator[Complex[np.ndarray, "drops L K N M"]]:
        """The first ``drops`` drops, a few at a time."""
        with self._naming_the_file(), open_reader(self._array) as reader:
            yield from (self._read(reader, *span) for span in self._spans(drops))

    def describe(self) -> str:
        """One line that gives the stored shape and how it was understood."""
        drops, stations, users, bs_antennas, user_antennas = self.shape
        source = f"{self._name}:{self._variable}" if self._variable else self._name
        samples = _count(drops, "drop")
        if self.samples_per_realisation > 1:
            factors = map(_count, self._grid, ("realisation", "symbol", "subcarrier"))
            samples += f" ({' x '.join(factors)})"
        return (
            f"{source}: {self._array.shape} as [{', '.join(self._layout.names)}] -> {samples}, "
            f"{_count(stations, 'base station')} of {_count(bs_antennas, 'antenna')}, "
            f"{_count(users, 'user')} of {_count(user_antennas, 'antenna')}, {self.dtype}"
        ) + f", scaled by {self._gain_db:+.1f} dB" * bool(self._gain_db)

    def fingerprint(self) -> str:
        """The SHA-256 of the file's bytes, in hexadecimal. The arguments do not enter it."""
        with self._naming_the_file(), self.path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, OSError) as error:
            raise ValueError(f"{self._name}: {error}") from error

    def _spans(self, drops: int) -> Iterator[tuple[int, int]]:
        """Ranges of drops of about ``CHUNK_BYTES``, in whole realisations if one fits."""
        step = max(1, CHUNK_BYTES // (math.prod(self.shape[1:]) * self.dtype.itemsize))
        if step > self.samples_per_realisation:
            step -= step % self.samples_per_realisation
        for start in range(0, drops, step):
            yield start, min(start + step, drops)

    def _block(self, reader: Reader, samples: list[Sequence[int]]) -> np.ndarray:
        return self._layout.arrange(reader(self._layout.index(self._array.shape, samples)), samples)

    def _read(self, reader: Reader, start: int, stop: int) -> Complex[np.ndarray, "drops L K N M"]:
        channels = np.empty((stop - start, *self.shape[1:]), self.dtype)
        done = 0
        for box in _boxes(start, stop, self._grid):
            samples = [indices[part] for indices, part in zip(self._samples, box, strict=True)]
            block, count = self._block(reader, samples), math.prod(map(len, samples))
            channels[done : done + count].reshape(block.shape)[...] = block
            done += count
        _check_finite(channels, start)
        if self._gain_db:
            with np.errstate(over="ignore"):
                channels *= 10 ** (self._gain_db / 20)
            _check_finite(channels, start)
        return channels


def load_channels(
    path: str | os.PathLike[str],
    layout: str | Sequence[str] | None = None,
    *,
    variable: Variable = None,
    antennas: Antennas = None,
    symbols: Selection = None,
    subcarriers: Selection = None,
    total_subcarriers: int | None = None,
    gain_db: float = 0.0,
    subbands: int | None = None,
) -> Complex[np.ndarray, "drops *F L K N M"]:
    """Load the channels from K users of M antennas to L base stations of N antennas.

    The arguments are those of `ChannelFile`, which reads a large file a part at a time. With
    `subbands`, that many of the subcarriers that are not null, evenly spread, make one drop.

    Returns:
        H as complex amplitudes, [drops, L, K, N, M], ready for `Problem`. With `subbands` it is
        [drops, F, L, K, N, M], for a wideband one.
    """
    with input_warnings.silenced():
        file = ChannelFile(
            path,
            layout,
            variable=variable,
            antennas=antennas,
            symbols=symbols,
            subcarriers=subcarriers,
            total_subcarriers=total_subcarriers,
            gain_db=gain_db,
        )
    if subbands is not None:
        file.leave_out_null_subcarriers()
        file.thin_subcarriers(subbands)
    channels = file.read(0, file.shape[0])
    spans, subcarriers = [slice(*span) for span in file._spans(len(channels))], file.subcarriers
    null, doubts = file.leave_out_null_subcarriers(), []
    if null:
        doubts.append(f"{name_null_subcarriers(null)}. Leave them out with `subcarriers`")
    used = np.resize(~np.isin(subcarriers, null), len(channels))
    doubts += gains.survey(channels[s][used[s]] for s in spans if used[s].any()).warnings()
    input_warnings.warn([*file.warnings, *(f"{path}: {text}" for text in doubts)])
    return channels if subbands is None else channels.reshape(-1, len(subcarriers), *file.shape[1:])


def name_null_subcarriers(null: list[int]) -> str:
    named = textwrap.shorten(", ".join(map(str, null)), 80, placeholder=" ...")
    return f"{len(null)} subcarriers are zero for everyone, as guard and DC carriers are: {named}"


def _total_gain_db(total_subcarriers: int | None, gain_db: float) -> float:
    count = 1 if total_subcarriers is None else total_subcarriers
    if (
        isinstance(gain_db, bool)
        or not isinstance(gain_db, Real)
        or not abs(gain_db) <= MOST_GAIN_DB
    ):
        raise ValueError(f"`gain_db` must be a number within +-{MOST_GAIN_DB}, not {gain_db!r}")
    return float(gain_db) + 10 * math.log10(checks.whole_number("`total_subcarriers`", count, 1))


def _boxes(start: int, stop: int, grid: tuple[int, ...]) -> Iterator[list[slice]]:
    """Cover positions ``start:stop`` of a row-major grid, in order, with a few boxes."""
    strides = [math.prod(grid[axis + 1 :]) for axis in range(len(grid))]
    while start < stop:
        corner = [start // stride % size for stride, size in zip(strides, grid, strict=True)]
        axis = next(
            i for i, step in enumerate(strides) if not start % step and step <= stop - start
        )
        length = min((stop - start) // strides[axis], grid[axis] - corner[axis])
        extent = [*[1] * axis, length, *grid[axis + 1 :]]
        yield [slice(low, low + size) for low, size in zip(corner, extent, strict=True)]
        start += length * strides[axis]


def _check_finite(channels: Complex[np.ndarray, "drops L K N M"], first_drop: int) -> None:
    finite = np.isfinite(channels)
    if finite.all():
        return
    position = np.unravel_index(finite.argmin(), finite.shape)
    kind = "NaN" if np.isnan(channels[position]) else "infinite"
    index = [int(first_drop + position[0]), *map(int, position[1:])]
    raise ValueError(f"the channel is {kind} at [drop, {', '.join(LINK_AXES)}] = {index}")


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
