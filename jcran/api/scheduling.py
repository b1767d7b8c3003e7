"""Sharing the time among several designs."""

import dataclasses
import inspect
from typing import Any

import jax

from jcran.api import arguments
from jcran.api.batch import Drops
from jcran.api.options import given_with, prepared, run
from jcran.api.solving import solve
from jcran.base import checks
from jcran.compute import derivatives
from jcran.methods.method import Settings
from jcran.methods.time_sharing import DESIGNS, GAP, Limits, default_rounds
from jcran.problem import Problem
from jcran.schemes.scheme import Scheme
from jcran.solution import Schedule
from jcran.solvers.stopping import blank_history, trim_history


def schedule(
    problem: Problem,
    utility: str = "log",
    *,
    designs: int = DESIGNS,
    rounds: int | None = None,
    gap: float = GAP,
    greedy_start: bool = False,
    history: bool = False,
    **options: Any,
) -> Schedule:
    """Share the time among designs, each within every limit, so as to maximise a utility.

    That utility is of the users' mean rates, with each design weighted by its share of the time.

    The pool begins with the design that `solve` gives for the same utility and options, and the
    schedule never ends below it. Each further round has the method design for a weighted sum rate,
    adds that design to the pool, and shares the time anew. So more rounds never lower the utility.

    It works under `jax.jit` and `vmap`, and has no derivative.

    Args:
        problem: One drop or a batch.
        utility: `log` or `min`, as in `solve`. For `sum` one design is enough.
        designs: The most designs in the pool. It holds at most 8 for each user.
        rounds: The most designs to make. The default is 200, and falls to 64 for many users.
        gap: Stop once `Schedule.gap` is this small.
        greedy_start: As in `solve`. It is off here, since it serves fewer users in each design.
        history: Whether to record the objective after each round.
        **options: The others of `solve`, for each design. The design for the utility goes on from
            any `start`. A feasible one also comes first in the pool, if there is room for both.

    Returns:
        The shares, the designs, the users' mean rates in bits per complex sample, and a status.

    >>> import numpy as np, jcran
    >>> problem = jcran.Problem(np.ones((1, 2, 1, 1)), power=15, noise=1, capacity=np.inf)
    >>> jcran.schedule(problem, "min", receiver="mmse").rates.round(3)  # log2(1 + 15) / 2 each
    array([2., 2.])
    """
    options |= {"utility": utility, "greedy_start": greedy_start}
    of_solve = inspect.signature(solve).bind(problem, **options)
    of_solve.apply_defaults()
    scheme, drops, settings = prepared(**of_solve.arguments, time_shared=True)
    rounds = default_rounds(problem.weights.shape[-1]) if rounds is None else rounds
    rounds = (checks.whole_number if history else arguments.count)("rounds", rounds, 1)
    designs, gap = checks.whole_number("designs", designs, 1), arguments.non_negative("gap", gap)
    limits = Limits(designs, rounds, gap, blank_history(rounds) if history else None)
    given = drops, (settings, limits)
    found = run(_schedule_drop, scheme, *given)
    if history:
        found = dataclasses.replace(found, history=trim_history(found.history, rounds))
    return jax.tree.map(derivatives.refusal(given, "schedule has no derivative"), found)


def _schedule_drop(scheme: Scheme, drop: Drops, shared: tuple[Settings, Limits]) -> Schedule:
    return scheme.schedule_drop(drop.problem, given_with(drop), *shared)
