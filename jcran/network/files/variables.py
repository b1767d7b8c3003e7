"""Find one array among a file's variables, groups, struct fields and cells."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from jcran.network.files import stored
from jcran.network.files.stored import Reader, Refusal, StoredArray, part_names

Variable = str | Sequence[str] | None

QUADRIGA_ADVICE = (
    "these are the paths and delays of QuaDRiGa's channels. Save their frequency response as one "
    "array, from c(l,k).fr(bandwidth, carriers) of each link"
)
_MOST_LISTED = 30
_DEEPEST = 8  # HDF5 groups can hold themselves


class Member(NamedTuple):
    """Opened on demand, so that whatever else a file holds neither costs time nor is refused."""

    open: Callable[[], "Node"]
    may_be_group: bool = False


Group = Mapping[str, Member]
Node = StoredArray | Group


def _of_two_parts(real: StoredArray, imaginary: StoredArray) -> StoredArray:
    if real.shape != imaginary.shape or "c" in (real.dtype.kind, imaginary.dtype.kind):
        raise Refusal(
            "the real and the imaginary part must be real arrays of one shape, not "
            f"{real.dtype} {real.shape} and {imaginary.dtype} {imaginary.shape}"
        )
    dtype = stored.complex_type(np.result_type(real.dtype, imaginary.dtype))
    return real._replace(dtype=dtype, reader=partial(_read_parts, real, imaginary), values=None)


@contextmanager
def _read_parts(*parts: StoredArray) -> Iterator[Reader]:
    with parts[0].reader() as real, parts[1].reader() as imaginary:
        yield lambda index: stored.join_parts(real(index), imaginary(index))


def find(root: Group, variable: Variable) -> tuple[str, StoredArray]:
    """The array that ``variable`` names, or the only one, with its full name."""
    if variable is None or isinstance(variable, str):
        return _find(root, "", (variable or "").strip("/"))
    if not isinstance(variable, Sequence) or [isinstance(n, str) for n in variable] != [True] * 2:
        raise Refusal(
            "`variable` must be a name, or the names of the real and the imaginary part; "
            f"got {variable!r}"
        )
    (first, real), (second, imaginary) = (find(root, name) for name in variable)
    return f"{first} + j {second}", _of_two_parts(real, imaginary)


def _find(node: Node, place: str, rest: str) -> tuple[str, StoredArray]:
    for _ in range(_DEEPEST + len(rest)):
        if isinstance(node, StoredArray):
            if rest:
                raise Refusal(f"{place!r} is an array, and has no field {rest!r}")
            return place, node
        if not rest and (parts := part_names(list(node))):
            return place, find(node, parts)[1]
        name = _choose(node, place, rest)
        place, rest = _join(place, name), rest[len(name) + 1 :]
        try:
            node = node[name].open()
        except Refusal as error:
            raise Refusal(f"{place!r}: {error}") from None
    raise Refusal(f"{place!r} is nested too deeply")


def _choose(group: Group, place: str, rest: str) -> str:
    """The member that ``rest`` starts with. A name may itself hold a dot, so the longest wins."""
    if not group:
        raise Refusal(f"{repr(place) if place else 'the file'} holds no arrays")
    of_paths = "ChannelDims" in group or {"coeff", "delay"} <= group.keys()
    if of_paths and re.match(r"$|channel_\d", rest):
        raise Refusal(QUADRIGA_ADVICE)
    if not rest and len(group) == 1:
        return next(iter(group))
    if fitting := [n for n in group if rest == n or rest.startswith((f"{n}.", f"{n}/"))]:
        return max(fitting, key=len)
    names = list(itertools.islice(_names(group, place, _DEEPEST), _MOST_LISTED + 1))
    listed = ", ".join(names[:_MOST_LISTED] + ["..."] * (len(names) > _MOST_LISTED))
    if rest:
        raise Refusal(f"no variable {_join(place, rest)!r}; the file holds: {listed}")
    raise Refusal(f"the file holds several arrays; set `variable` to one of: {listed}")


def _names(group: Group, place: str, depth: int) -> Iterator[str]:
    for name, member in group.items():
        try:
            inner = member.open() if member.may_be_group and depth else None
        except Refusal:
            inner = None
        if isinstance(inner, Mapping) and inner and not part_names(list(inner)):
            yield from _names(inner, _join(place, name), depth - 1)
        else:
            yield _join(place, name)


def _join(place: str, name: str) -> str:
    return f"{place}.{name}" if place else name


def stack(shape: tuple[int, ...], elements: Sequence[Node]) -> Node:
    """A MATLAB cell or struct array as one node, whose own axes come before its elements'.

    The elements are in row-major order, and those that are arrays are in memory.
    """
    if not elements:
        raise Refusal("the array is empty")
    groups = [element for element in elements if isinstance(element, Mapping)]
    if len(groups) == len(elements):
        return {
            name: Member(partial(_stack_field, shape, groups, name), member.may_be_group)
            for name, member in groups[0].items()
            if all(name in group for group in groups)
        }
    arrays = [element for element in elements if isinstance(element, StoredArray)]
    if len(arrays) < len(elements):
        raise Refusal("this MATLAB cell mixes arrays and structs")
    for position, array in enumerate(arrays):
        if array.shape != arrays[0].shape:
            index = ",".join(str(i + 1) for i in np.unravel_index(position, shape))
            raise Refusal(
                "the arrays of a MATLAB cell or struct array must be of one size, but the first is "
                f"{arrays[0].shape} and {{{index}}} is {array.shape}"
            )
    values = np.array([array.values for array in arrays]).reshape(*shape, *arrays[0].shape)
    spare = (shape.index(1),) if len(shape) == 2 and 1 in shape else ()
    return stored.loaded(values, (*spare, *(len(shape) + axis for axis in arrays[0].spare_axes)))


def _stack_field(shape: tuple[int, ...], groups: Sequence[Group], name: str) -> Node:
    return stack(shape, [group[name].open() for group in groups])
