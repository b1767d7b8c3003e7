"""One scheme of a study on the same drops, at a capacity that the search for a target asks for."""

import dataclasses

import numpy as np

from jcran.simulation.checkpoint import Chunks
from jcran.simulation.chunk import ChunkSolver, Rerun
from jcran.simulation.plan import Plan, Target
from jcran.simulation.targets import Solved, candidates_mbps
from jcran.solution import Status


class Probe(Rerun):
    """One scheme at one capacity."""

    kept = "rate_mbps", "status"

    def __init__(self, solver: ChunkSolver, scheme_index: int, candidate_index: int) -> None:
        plan, scheme = solver.plan, list(solver.plan.cases)[scheme_index]
        means = (float(candidates_mbps(plan, scheme)[candidate_index]),)
        study = dataclasses.replace(plan.study, fronthaul_mbps=means, upper_bound=False)
        changed = dataclasses.replace(plan, study=study, cases={scheme: means})
        super().__init__(solver, changed, f"search/{scheme_index}_{means[0]:.12g}")
        # An accelerator's kernel was compiled for all of the scheme's listed capacities at once.
        self.padded_drops = solver.padded_drops * len(plan.cases[scheme])


def read(plan: Plan, chunks: Chunks, scheme_index: int = 0, capacity_index: int = 0) -> Solved:
    """Read one case of the finished chunks."""
    parts = []
    for span in chunks.spans():
        rates, status = (
            chunks.load(span, only=name)[name][:, scheme_index, capacity_index]
            for name in ("rate_mbps", "status")
        )
        cell_rates = rates.sum(1, float) / plan.source.shape[0]
        parts.append((np.where(status == Status.FAILED, np.nan, cell_rates), status.copy()))
    return Solved(*(np.concatenate(each) for each in zip(*parts, strict=True)))


def read_rival(plan: Plan, chunks: Chunks, target: Target) -> Solved:
    """The part of a target that its reference sets in each drop, from the study's own chunks."""
    if (reference := target.reference) is None:
        return Solved(np.zeros(plan.drops), np.full(plan.drops, Status.CONVERGED, np.int32))
    highest = plan.fronthaul_mbps.index(plan.cases[reference][-1])
    rates, status = read(plan, chunks, list(plan.cases).index(reference), highest)
    return Solved(target.share * rates, status)
