"""Checks of users' input. Traced values cannot be seen, so only their shapes are checked."""

import numbers
from collections.abc import Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Tensor = jax.Array | np.ndarray

MAX_RECEIVE_DIMENSIONS = 4096
MAX_TRANSMIT_DIMENSIONS = 65536
MATRIX_ROUNDING = 1e-5  # of its size: how far a given covariance may be from a true one


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def numeric(name: str, value: Any, kinds: str = "iuf") -> Tensor:
    """The value as an array whose dtype is of one of NumPy's `kinds`."""
    wanted = "numbers" if "c" in kinds else "booleans" if kinds[0] == "b" else "real numbers"
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a regular array of {wanted}") from error
    if array.dtype.kind not in kinds:
        raise ValueError(f"{name} must hold {wanted}, not {array.dtype}")
    return array


def everywhere(name: str, array: Tensor, holds: Any, requirement: str) -> None:
    """Raise, with the first index at fault, unless `holds(array)` is true throughout."""
    if is_traced(array) or (ok := np.asarray(holds(array))).all():
        return
    index = tuple(int(i) for i in np.unravel_index(ok.argmin(), ok.shape))
    place = f"{name}{list(index)}" if index else name
    found = f" is {array[index]}" if ok.ndim == array.ndim else " is not"
    raise ValueError(f"{name} must be {requirement}, but {place}{found}")


def trailing(name: str, array: Tensor, shape: tuple[int, ...], axes: str) -> tuple[int, ...]:
    """Check the last axes and return the ones before them."""
    if array.shape[-len(shape) :] != shape:
        raise ValueError(
            f"{name} must have shape [..., {axes}] = [..., {str(list(shape))[1:]}, "
            f"not {list(array.shape)}"
        )
    return array.shape[: -len(shape)]


def whole_number(name: str, value: Any, least: int) -> int:
    """Accepts 1e3 and 120.0, as people type them."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not least <= value < 2**31 or value != int(value):
        raise ValueError(f"{name} must be a whole number from {least} to 2**31 - 1, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def pair(name: str, value: Any, wanted: str) -> tuple[Any, Any]:
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be {wanted}, not {type(value).__name__}")
    return value[0], value[1]


def sizes(stations: int, users: int, bs_antennas: int, user_antennas: int, streams: int) -> None:
    if streams > user_antennas:
        raise ValueError(f"streams is {streams}, but a user has only {user_antennas} antenna(s)")
    for what, size, limit in (
        ("BSs x BS antennas", stations * bs_antennas, MAX_RECEIVE_DIMENSIONS),
        ("users x user antennas", users * user_antennas, MAX_TRANSMIT_DIMENSIONS),
    ):
        if not 0 < size <= limit:
            raise ValueError(f"{what} must be from 1 to {limit}, not {size}")


def positive_definite(matrices: np.ndarray) -> np.ndarray:
    return _hermitian(matrices, lambda least, largest: least > 1e-15 * largest)


def semidefinite(matrices: np.ndarray) -> np.ndarray:
    return _hermitian(matrices, lambda least, largest: least >= -MATRIX_ROUNDING * largest)


def _hermitian(matrices: np.ndarray, eigenvalues_hold: Any) -> np.ndarray:
    if not np.isfinite(matrices).all():
        return np.isfinite(matrices).all((-2, -1))
    tolerance = MATRIX_ROUNDING * np.abs(matrices).max((-2, -1), keepdims=True)
    hermitian = (np.abs(matrices - matrices.conj().swapaxes(-1, -2)) <= tolerance).all((-2, -1))
    values = np.linalg.eigvalsh(matrices.astype(complex))
    return hermitian & eigenvalues_hold(values[..., 0], values[..., -1])


def order(name: str, value: Any, size: int) -> Tensor:
    array = numeric(name, value)
    trailing(name, array, (size,), "indices")
    everywhere(
        name,
        array,
        lambda a: (np.sort(a) == np.arange(size)).all(-1),
        f"a permutation of 0..{size - 1}",
    )
    return array.astype(np.int32)
