"""Records whose arrays share leading batch axes."""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jcran.base import checks
from jcran.base.checks import Tensor


class Batch:
    """A pytree, indexed like an array of drops: `batch[0]`, `batch[:, 2:]`, `batch[mask]`."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _details(self) -> list[str]:
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Self:
        parts, rank = index if isinstance(index, tuple) else (index,), len(self.batch_shape)
        if not rank:
            raise IndexError(f"this {type(self).__name__} is a single drop, with no batch axes")
        if checks.is_traced(parts):
            self = jax.tree.map(jnp.asarray, self)
        else:
            np.broadcast_to(False, self.batch_shape)[parts]  # its error speaks of the batch alone
        return jax.tree.map(lambda leaf: leaf[*parts, *[slice(None)] * (leaf.ndim - rank)], self)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"this {type(self).__name__} is a single drop, and has no length")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        try:
            batch = " x ".join(map(str, self.batch_shape))
            parts = [f"{batch} drops"] * bool(batch) + self._details()
        except (AttributeError, TypeError, ValueError):  # JAX also fills pytrees with other things
            parts = [f"{name}={value!r}" for name, value in vars(self).items()]
        return f"{type(self).__name__}({', '.join(parts)})"


def expand(array: Tensor, shape: tuple[int, ...]) -> Tensor:
    return (jnp if isinstance(array, jax.Array) else np).broadcast_to(array, shape)


def broadcast(arrays: dict[str, Tensor], ranks: dict[str, int]) -> dict[str, Tensor]:
    """Give all arrays the same batch axes. `ranks` counts each one's axes after those."""
    batches = {name: array.shape[: array.ndim - ranks[name]] for name, array in arrays.items()}
    try:
        batch = np.broadcast_shapes(*batches.values())
    except ValueError:
        listed = ", ".join(f"{name} {list(shape)}" for name, shape in batches.items() if shape)
        raise ValueError(f"the batch axes do not match: {listed}") from None
    return {name: expand(a, batch + a.shape[len(batches[name]) :]) for name, a in arrays.items()}
