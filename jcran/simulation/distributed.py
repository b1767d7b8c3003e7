"""A distributed scheme in a study: its statistics are summed as the fading draws are made."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jcran.api import batch
from jcran.api.batch import Drops
from jcran.api.distributed import decode_drop, moments_drop
from jcran.compute import execution
from jcran.compute.execution import Calls
from jcran.model.lsfd import Decoding, Moments
from jcran.network.drop import Drop
from jcran.optimisation.ascent import Stopping
from jcran.problem import Problem
from jcran.schemes.scheme import Scheme
from jcran.simulation.ergodic import Rows
from jcran.simulation.plan import Plan


@dataclasses.dataclass
class Statistics:
    """The sums of one scheme over the samples so far, for each of `count` drops."""

    plan: Plan
    scheme: Scheme
    decoding: Decoding
    count: int
    calls: Calls
    sums: Any = Moments(0, 0, 0)  # type: ignore[arg-type]  # noqa: RUF009
    placements: Any = None

    def add(self, problem: Problem, drops: Drop) -> None:
        """Take in a group of draws. They go in whole blocks, so that chunks change no rounding."""
        samples, source = len(problem) // self.count, self.plan.source
        size = source.draws_a_block * source.subbands

        def in_blocks(channel: Any) -> Any:
            channel = channel.reshape(self.count, samples, *source.shape)
            if samples % size:
                padding = [(0, 0), (0, -samples % size)] + [(0, 0)] * 4
                channel = channel.__array_namespace__().pad(channel, padding)
            return channel.reshape(self.count, -1, size, *source.shape)

        with execution.keeping_dtypes():
            self.placements = problem[::samples]
            if self.scheme.csi_row.ignores_error:
                self.placements = self.placements.with_arrays(channel_error=None)
            draws = {"estimates": problem.channel[:, 0], "true_channels": drops.channel}
            given = Drops(self.placements[:, :1], jax.tree.map(in_blocks, draws))
        blocks = batch.run(moments_drop, given, self.decoding, calls=self.calls)
        for block in range(blocks.output_power.shape[1]):
            self.sums = jax.tree.map(lambda s, new, b=block: s + new[:, b], self.sums, blocks)

    def rows(self) -> Rows:
        """The results, with the axes [drop, fronthaul, ...]."""
        study, problem = self.plan.study, self.placements
        samples, mhz = self.plan.source.samples_a_drop, study.scenario.bandwidth_mhz
        means = {name: total[:, None] / samples for name, total in self.sums._asdict().items()}
        shared = self.decoding, Stopping(study.solver.max_iterations, study.solver.tolerance)
        found = batch.run(decode_drop, Drops(problem, means), shared, calls=self.calls)
        loads = found["bits"].sum(2)
        return {
            "rate_mbps": found["rates"] * mhz * (self.plan.data_share(self.scheme) or 1),
            "power_mw": np.asarray(problem.power, loads.dtype),
            "load_mbps": loads * mhz,
            "price": np.full_like(loads, np.nan),
            "overload_mbps": np.maximum((loads - problem.capacity).max(2), 0).astype(loads.dtype)
            * mhz,
            "iterations": found["iterations"].astype(loads.dtype),
            "status": found["status"],
        }
