"""Variables of MATLAB's .mat files up to v7, which SciPy can only load whole."""

from contextlib import suppress
from functools import partial
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from jcran.network.files.stored import Refusal, complex_type, loaded
from jcran.network.files.variables import QUADRIGA_ADVICE, Group, Member, Node, stack

CONTAINERS = ("struct", "cell")
_NUMBERS = {"double", "single"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def check_class(kind: str) -> None:
    if kind == "qd_channel":
        raise Refusal(QUADRIGA_ADVICE)
    if kind not in _NUMBERS and kind not in CONTAINERS:
        raise Refusal(f"this is a MATLAB {kind} array; save the channels as full numeric arrays")


def matlab5_variables(stream: IO[bytes]) -> Group:
    return {
        name: Member(partial(_load, stream, name, kind), kind in CONTAINERS)
        for name, kind in _classes(stream).items()
        if not name.startswith("__")
    }


def _classes(stream: IO[bytes]) -> dict[str, str]:
    """The class of each variable, leaving out objects such as strings and tables."""
    try:
        listed = scipy.io.whosmat(stream)
    except TypeError:  # One object stops SciPy from listing the rest, so take them one by one.
        listed = []
        for _, alone in scipy.io.matlab.varmats_from_mat(stream):
            with suppress(TypeError):
                listed += scipy.io.whosmat(alone)
    return {name: kind for name, _, kind in listed}


def _load(stream: IO[bytes], name: str, kind: str) -> Node:
    check_class(kind)
    value = scipy.io.loadmat(stream, variable_names=[name])[name]
    if kind in ("single", "double"):  # Whole numbers are stored in the least type that holds them.
        real = np.dtype(kind)
        value = value.astype(complex_type(real) if value.dtype.kind == "c" else real, copy=False)
    return _node(value)


def _node(value: Any) -> Node:
    if type(value) is not np.ndarray:
        check_class("sparse" if scipy.sparse.issparse(value) else "object")
    if value.dtype.names:
        records = [_fields(record) for record in value.flat]
        return records[0] if len(records) == 1 else stack(value.shape, records)
    if value.dtype.hasobject:
        return stack(value.shape, [_node(element) for element in value.flat])
    if value.dtype.kind not in "iufc":
        check_class("char")
    return loaded(value)


def _fields(record: np.void) -> Group:
    return {
        name: Member(partial(_node, record[name]), record[name].dtype.hasobject)
        for name in record.dtype.names or ()
    }
