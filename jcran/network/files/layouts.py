"""Work out what each axis of a stored array means."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Shaped

from jcran.network.files.stored import StoredArray, join_parts

SAMPLE_AXES = ("drop", "symbol", "subcarrier")
LINK_AXES = ("bs", "user", "bs_antenna", "user_antenna")
AXES = SAMPLE_AXES + LINK_AXES
STACKED_AXES = ("bs*bs_antenna", "bs_antenna*bs", "user*user_antenna", "user_antenna*user")
PARTS = "real_imag"
_OTHER_END = dict(bs="user", user="bs", bs_antenna="user_antenna", user_antenna="bs_antenna")
_NAMES = (*AXES, PARTS, *STACKED_AXES)
_SCALE_ADVICE = ". With a list, set `total_subcarriers` too, or the channels are read too weak"

Names = tuple[str, ...]
Antennas = Sequence[int | None] | None
Selection = int | Sequence[int] | None


class Preset(NamedTuple):
    """The ways in which one program stores channels.

    Attributes:
        forms: The axes of each kind of array that it gives.
        split_forms: The same, where it gives the real and imaginary parts as a pair.
        divided: It divides the channels by the root of its total number of subcarriers.
    """

    forms: tuple[Names, ...]
    split_forms: tuple[Names, ...] = ()
    divided: bool = False


_RAY_TRACER = ("bs", "bs_antenna", "user", "user_antenna", "symbol", "subcarrier")
PRESETS = {
    "native": Preset((("drop", *LINK_AXES),)),
    "sionna": Preset(
        (("drop", *_RAY_TRACER), _RAY_TRACER),
        ((PARTS, *_RAY_TRACER), ("drop", PARTS, *_RAY_TRACER), (PARTS, "drop", *_RAY_TRACER)),
    ),
    # Naming the axes by device, not by direction, is what transposes the downlink channel.
    "deepmimo": Preset((("bs", "user", "user_antenna", "bs_antenna", "subcarrier"),), divided=True),
}


@dataclass(frozen=True)
class Layout:
    """The names of an array's axes, and the size of every one of ``AXES``.

    ``skipped`` lists the stored axes of size 1 that have no name.
    """

    names: Names
    sizes: dict[str, int]
    skipped: tuple[int, ...] = ()
    warnings: tuple[str, ...] = ()

    def index(
        self, shape: tuple[int, ...], samples: Sequence[Sequence[int]]
    ) -> list[Sequence[int]]:
        """Per stored axis, the indices that hold the given drops, symbols and subcarriers."""
        wanted, names = dict(zip(SAMPLE_AXES, samples, strict=True)), iter(self.names)
        return [  # MATLAB has two axes even for a vector, so the names may run out.
            wanted.get("" if axis in self.skipped else next(names, ""), range(size))
            for axis, size in enumerate(shape)
        ]

    def arrange(
        self, block: Shaped[np.ndarray, "..."], samples: Sequence[Sequence[int]]
    ) -> Shaped[np.ndarray, "realisations symbols subcarriers L K N M"]:
        """Unstack and reorder the block that ``index`` selects."""
        sizes = self.sizes | dict(zip(SAMPLE_AXES, map(len, samples), strict=True))
        order = _unstacked(self.names)
        order += [axis for axis in AXES if axis not in order]
        block = block.reshape([sizes[axis] for axis in order])
        if PARTS in order:
            block = join_parts(*np.moveaxis(block, order.index(PARTS), 0))
            order.remove(PARTS)
        return block.transpose([order.index(axis) for axis in AXES])


def find_preset(layout: str | Sequence[str] | None) -> Preset:
    """The preset of this name, or one made from a list of axis names."""
    if layout is None or (isinstance(layout, str) and layout in PRESETS):
        return PRESETS[layout or "native"]
    valid = ", ".join(_NAMES)
    if isinstance(layout, str) or not isinstance(layout, Iterable):
        raise ValueError(
            f"unknown layout {layout!r}; use one of {', '.join(PRESETS)}, or a list of: {valid}"
        )
    names = tuple(str(name).replace(" ", "") for name in layout)
    for name in names:
        if name not in _NAMES:
            raise ValueError(f"unknown axis {name!r} in the layout; the valid ones are: {valid}")
    axes = _unstacked(names)
    for axis in axes:
        if axes.count(axis) > 1:
            raise ValueError(f"layout {_show(names)} names the axis {axis!r} more than once")
    return Preset((names,))


def resolve_layout(
    layout: str | Sequence[str] | None, array: StoredArray, antennas: Antennas
) -> Layout:
    """Match a preset or a list of axis names to the array, or raise a ValueError."""
    preset = find_preset(layout)
    readings = {
        skipped: (shape, fits)
        for skipped in (array.spare_axes, ())
        for shape in [tuple(n for axis, n in enumerate(array.shape) if axis not in skipped)]
        if (fits := _fits(preset, shape, array))
    }
    if not readings:
        raise ValueError(_mismatch_message(preset, array))
    # A reading that needs no axis restored or ignored comes first.
    skipped, (shape, fits) = min(readings.items(), key=lambda r: r[1][0] not in r[1][1].values())
    if len(fits) > 1 and max(shape) > 1:
        cause = ", because MATLAB drops trailing axes of size 1" * array.drops_trailing_ones
        raise ValueError(
            f"layout {layout!r} is ambiguous for shape {shape}{cause}; "
            f"set `layout` to {' or '.join(map(_show, fits))}"
        )
    names, full_shape = next(iter(fits.items()))
    if PARTS in names and not _holds_parts(names, full_shape, array):
        raise ValueError(
            f"the axis {PARTS!r} must be of size 2 in a real array, "
            f"but is of size {full_shape[names.index(PARTS)]} in a {array.dtype} one"
        )
    if len({tuple(fits.values()) for _, fits in readings.values()}) > 1:
        choices = [
            _without_spare_axes(*form, () if ignored else array.spare_axes)
            for ignored, (_, fits) in readings.items()
            for form in fits.items()
        ]
        raise ValueError(
            f"a cell of one row or column may count as one axis or two, so shape {array.shape} is "
            f"ambiguous; set `layout` to {' or '.join(choices)}" + _SCALE_ADVICE * preset.divided
        )
    stated = layout == "native" if isinstance(layout, str) else layout is not None
    if len(shape) < len(names) and max(shape) > 1 and not stated:
        raise ValueError(
            f"the array has {len(shape)} axes, shape {shape}, and any of {_show(names)} may be "
            "absent; set `layout` to a list with one name for each axis of the array, such as "
            f"{_show(names[: len(shape)])} if MATLAB dropped the last ones, or "
            f"{_show(names[1 : len(shape) + 1])} for one {names[0]}"
            + _SCALE_ADVICE
            * preset.divided
        )
    warnings = []
    if array.dtype.kind != "c" and PARTS not in names:
        warnings.append(
            f"the data is real-valued, but channels are complex. {_parts_advice(shape)}"
        )
    sizes = _sizes(names, full_shape, counts := _antenna_counts(antennas))
    if isinstance(layout, str | None) and not counts:
        _refuse_downlink(names, sizes, _SCALE_ADVICE * preset.divided)
    return Layout(names, sizes, skipped, tuple(warnings))


def _refuse_downlink(names: Names, sizes: dict[str, int], advice: str) -> None:
    """Refuse users with four times the antennas of a BS: the two are probably swapped."""
    stations, users, antennas, user_antennas = (sizes[axis] for axis in LINK_AXES)
    if user_antennas >= 4 * antennas:
        swapped = [_OTHER_END.get(name, name) for name in names]
        raise ValueError(
            f"{stations} BSs of {antennas} antenna(s) and {users} users of {user_antennas} look "
            f"like a downlink array. Set `layout` to {_show(swapped)} for {users} BSs of "
            f"{user_antennas} antennas, or to {_show(names)} to read it as it is{advice}"
        )


def _without_spare_axes(names: Names, shape: tuple[int, ...], spare: tuple[int, ...]) -> str:
    """A layout for this reading that fits in no other way: it names no spare or last axis of 1."""
    kept = [(name, shape[axis]) for axis, name in enumerate(names) if axis not in spare]
    while kept[-1][1] == 1:
        kept.pop()
    return _show([name for name, _ in kept])


def select(selection: Selection, axis: str, size: int) -> Sequence[int]:
    """The checked indices of a choice of symbols or subcarriers."""
    if selection is None:
        return range(size)
    chosen = tuple(_integer(value, f"`{axis}s`") for value in _as_list(selection))
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"`{axis}s` must list at least one index, each once; got {list(chosen)}")
    for index in chosen:
        if not 0 <= index < size:
            raise ValueError(f"{axis} {index} is out of range: the file has 0 to {size - 1}")
    return chosen


def _fits(
    preset: Preset, shape: tuple[int, ...], array: StoredArray
) -> dict[Names, tuple[int, ...]]:
    """The forms that the shape can have, each with its shape in full."""
    split = [names for names in preset.split_forms if _holds_parts(names, shape, array)]
    return {
        names: fit
        for names in split or preset.forms
        if (fit := _fit(shape, len(names), array.drops_trailing_ones))
    }


def _holds_parts(names: Names, shape: tuple[int, ...], array: StoredArray) -> bool:
    return array.dtype.kind != "c" and len(names) == len(shape) and shape[names.index(PARTS)] == 2


def _parts_advice(shape: tuple[int, ...]) -> str:
    if 2 in shape:
        return (
            f"If an axis of size 2 holds the real and imaginary parts, call it {PARTS} in `layout`"
        )
    return "If the imaginary part is a second array, set `variable` to both names, as [re, im]"


def _fit(shape: tuple[int, ...], rank: int, matlab: bool) -> tuple[int, ...] | None:
    """``shape`` with exactly ``rank`` axes, if it can be read so."""
    if matlab and all(size == 1 for size in shape[rank:]):
        return (*shape, *[1] * rank)[:rank]
    return shape if len(shape) == rank else None


def _mismatch_message(preset: Preset, array: StoredArray) -> str:
    shape, names = array.shape, preset.forms[-1]
    expected = " or ".join(f"{len(form)}, {_show(form)}" for form in preset.forms)
    message = (
        f"the array has {len(shape)} axes, shape {shape}, but the layout has {expected}; "
        "set `layout` to a list with one name for each axis of the array"
    )
    if len(names) == len(shape) + 1 and "user_antenna" in names:
        single_antenna = _show([name for name in names if name != "user_antenna"])
        message += (
            f", such as {_show(names[1:])} for one {names[0]} "
            f"or {single_antenna} for single-antenna users"
        )
    else:
        message += f", from: {', '.join(_NAMES)}; or to one of {', '.join(PRESETS)}"
    message += _SCALE_ADVICE * preset.divided
    if array.dtype.kind != "c" and 2 in shape:
        message += f". The data is real-valued. {_parts_advice(shape)}"
    return message


def _antenna_counts(antennas: Antennas) -> dict[str, int]:
    """The antenna counts that were given, by axis name."""
    if antennas is None:
        return {}
    pair = _as_list(antennas)
    if len(pair) != 2:
        raise ValueError(f"`antennas` must be a pair (N, M), either may be None; got {antennas!r}")
    counts = {
        axis: _integer(count, "`antennas`")
        for axis, count in zip(("bs_antenna", "user_antenna"), pair, strict=True)
        if count is not None
    }
    if any(count < 1 for count in counts.values()):
        raise ValueError(f"`antennas` must be positive; got {antennas!r}")
    return counts


def _sizes(names: Names, shape: tuple[int, ...], antennas: dict[str, int]) -> dict[str, int]:
    sizes = dict.fromkeys(AXES, 1)
    for name, size in zip(names, shape, strict=True):
        sizes |= _split(name, size, antennas) if name in STACKED_AXES else {name: size}
    for axis, count in antennas.items():
        if sizes[axis] != count:
            raise ValueError(
                f"`antennas` gives {count} for {axis}, but shape {shape} read as {_show(names)} "
                f"has {sizes[axis]}"
            )
    return sizes


def _split(name: str, size: int, antennas: dict[str, int]) -> dict[str, int]:
    """The number of devices and of antennas in a stacked axis."""
    device, antenna = sorted(name.split("*"))
    if antenna not in antennas:
        pair = "(N, None)" if device == "bs" else "(None, M)"
        raise ValueError(
            f"the stacked axis {name!r} of size {size} is ambiguous without the number of "
            f"antennas; set antennas={pair}, or scenario.{antenna}s on the command line"
        )
    count = antennas[antenna]
    if size % count:
        raise ValueError(f"the axis {name!r} has size {size}, not a multiple of {count} antennas")
    return {device: size // count, antenna: count}


def _unstacked(names: Names) -> list[str]:
    return [axis for name in names for axis in name.split("*")]


def _as_list(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _integer(value: Any, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise ValueError(f"{what} takes whole numbers; got {value!r}")
    return int(float(value))


def _show(names: Sequence[str]) -> str:
    return f"[{', '.join(names)}]"
