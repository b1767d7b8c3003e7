"""Running a function of one drop over a problem's batch, in the channel's precision."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jcran.base import checks
from jcran.base.batches import broadcast
from jcran.compute import execution, primitives
from jcran.compute.compiler import Kernel, map_drops, on_cpu
from jcran.compute.execution import UNOBSERVED, Calls
from jcran.methods.method import STATISTICS
from jcran.problem import Problem, with_subbands

# The arrays that may come with each drop, and their axes after the batch.
_RANKS = dict(beamformers=3, quantizers=3, precoders=4, quantization_noise=2)
_RANKS |= dict(decoding_order=1, decompression_order=1)
_RANKS |= dict(start_decoding_order=1, start_decompression_order=1)
_RANKS |= dict(objective=0, bits=2, first_bits=1, cost=1)
_RANKS |= dict(estimates=5, true_channels=5, mean_gains=3, output_power=2, heeded_power=2)
_RANKS |= STATISTICS
_COMPLEX = {"beamformers", "quantizers", "precoders", "quantization_noise", "covariances"}
_COMPLEX |= {"estimates", "true_channels", "mean_gains"}


class Drops(NamedTuple):
    """A problem, and by name the other arrays that belong to each of its drops."""

    problem: Problem
    arrays: dict[str, Any]

    @property
    def double(self) -> bool:
        return self.problem.channel.dtype not in (np.float16, np.float32, np.complex64)

    def broadcast(self) -> "Drops":
        """The drops with the same batch axes on all arrays, complex or real as kernels expect."""
        arrays = self.problem.arrays() | self.arrays
        kinds = (float, complex) if self.double else (np.float32, np.complex64)
        for name, array in arrays.items():
            if name not in ("clusters", "pilots", "antennas") and not name.endswith("order"):
                is_complex = name in _COMPLEX or name in self.problem.COMPLEX
                arrays[name] = array.astype(kinds[is_complex], copy=False)
        arrays = broadcast(
            arrays, with_subbands(_RANKS | self.problem.RANKS, self.problem.wideband)
        )
        if not math.prod(arrays["channel"].shape[:-4]):
            raise ValueError("the batch is empty: it must hold at least one drop")
        others = {name: arrays.pop(name) for name in self.arrays}
        return Drops(self.problem.with_arrays(**arrays), others)

    @property
    def statistics(self) -> dict[str, Any]:
        return {name: array for name, array in self.arrays.items() if name in STATISTICS}

    def first(self) -> tuple[Problem, dict[str, Any]]:
        """The first drop and its statistics, as a kernel sees them. Call it in their precision."""
        index = (0,) * len(self.problem.batch_shape)
        first = jax.tree.map(lambda leaf: leaf[index], Drops(self.problem, self.statistics))
        return jax.tree.map(
            lambda leaf: execution.cast(leaf, self.double), tuple(first.broadcast())
        )


def run(
    kernel: Kernel, drops: Drops, shared: Any, on_host: bool = False, calls: Calls = UNOBSERVED
) -> Any:
    """`kernel(drop, shared)` for every drop."""
    execution.check_precision(drops.double)
    if checks.is_traced(drops, shared):
        return primitives.call(_in_trace, (_Static(kernel), drops, shared), drops.double)
    with execution.keeping_dtypes():
        drops = drops.broadcast()
    if not (axes := len(drops.problem.batch_shape)):
        one = jax.tree.map(lambda leaf: leaf[None], drops)
        return jax.tree.map(lambda leaf: leaf[0, ...], run(kernel, one, shared, on_host, calls))
    runner = execution.run_on_host if on_host else execution.run_batch
    return runner(kernel, drops, shared, drops.double, calls, axes)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    kernel: Kernel


def _in_trace(static: _Static, drops: Drops, shared: Any) -> Any:
    drops = drops.broadcast()
    batch = drops.problem.batch_shape
    flat = jax.tree.map(
        lambda leaf: leaf.reshape(math.prod(batch), *leaf.shape[len(batch) :]), drops
    )
    results = map_drops(static.kernel, flat, shared, vectorise=not on_cpu())
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)
