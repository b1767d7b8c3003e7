"""Running a function of one drop over a problem's batch, in the channel's precision."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jcran.base import checks
from jcran.base.batches import broadcast
from jcran.base.checks import Tensor
from jcran.compute import execution, tracing
from jcran.problem import RANKS, Problem

# The arrays that may come with each drop, and their axes after the batch.
_RANKS = RANKS | dict(beamformers=3, quantizers=3)
_RANKS |= dict(decoding_order=1, decompression_order=1)
_RANKS |= dict(start_decoding_order=1, start_decompression_order=1)
_RANKS |= dict(objective=0, bits=2)
_COMPLEX = ("channel", "noise", "channel_error", "beamformers", "quantizers")


class Drops(NamedTuple):
    """A problem, and by name the other arrays that belong to each of its drops."""

    problem: Problem
    arrays: dict[str, Tensor]

    @property
    def double(self) -> bool:
        return self.problem.channel.dtype not in (np.float16, np.float32, np.complex64)

    def flattened(self) -> tuple["Drops", tuple[int, ...]]:
        """With one batch axis, and complex or real as the kernels expect; and the batch's shape."""
        arrays = broadcast(self.problem.arrays() | self.arrays, _RANKS)
        batch = arrays["channel"].shape[:-4]
        if not math.prod(batch):
            raise ValueError("the batch is empty: it must hold at least one drop")
        kinds = (float, complex) if self.double else (np.float32, np.complex64)
        for name, array in arrays.items():
            if name != "clusters" and not name.endswith("order"):
                array = array.astype(kinds[name in _COMPLEX], copy=False)
            arrays[name] = array.reshape(math.prod(batch), *array.shape[len(batch) :])
        others = {name: arrays.pop(name) for name in self.arrays}
        return Drops(self.problem.with_arrays(**arrays), others), batch

    def first_problem(self) -> Problem:
        """As a kernel will see it. Call this in the drops' precision."""
        problem, rank = self.problem, len(self.problem.batch_shape)
        flat, _ = Drops(problem[(slice(1),) * rank] if rank else problem, {}).flattened()
        return jax.tree.map(lambda leaf: execution.cast(leaf[0], self.double), flat.problem)


def run(
    kernel: execution.Kernel, static: Hashable, drops: Drops, shared: Any, on_host: bool = False
) -> Any:
    """`kernel(static, drop, shared)` for every drop."""
    execution.check_precision(drops.double)
    if checks.is_traced(drops, shared):
        return tracing.call(_in_trace, (kernel, static), (drops, shared), drops.double)
    runner = execution.run_on_host if on_host else execution.run_batch
    return _flat(lambda flat: runner(kernel, static, flat, shared, drops.double), drops)


def _in_trace(function: tuple[execution.Kernel, Hashable], arguments: tuple[Drops, Any]) -> Any:
    drops, shared = arguments
    vectorise = not execution.on_cpu()
    return _flat(lambda flat: execution.map_drops(*function, flat, shared, vectorise), drops)


def _flat(function: Callable[[Drops], Any], drops: Drops) -> Any:
    flat, batch = drops.flattened()
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), function(flat))
