"""The time that jcran, CVXPY and Adam each need to reach the same quality, on one core."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import threadpoolctl

import jcran
from benchmarks import adam, peer
from benchmarks.bridge import to_peer
from benchmarks.common import PLAIN_ITERATIONS, SIZES, draw, rounded, timed, weighted_sum_rate

QUALITY = 0.998  # of the mean weighted sum rate after the paper's 100 iterations
_ROWS = list(itertools.product(("3 x 6", "21 x 42", "21 x 420"), ("mmse", "sic")))
_ADAM_GRID = list(itertools.product((0.1, 0.2, 0.3, 0.5), (0.3, 0.6, 0.8)))
_MOST_ADAM_STEPS, _MOST_TIMED_STEPS, _TURNS = 64, 4, 3


def run(directory: Path) -> dict[str, pd.DataFrame]:
    with jax.enable_x64():
        table = pd.DataFrame([_row(size, receiver) for size, receiver in _ROWS])
    headline = [
        "Cells x users",
        "Receiver",
        "Times CVXPY's speed",
        "Times Adam's speed",
        "Defaults (ms)",
    ]
    return {"peers": table, "headline": table[headline]}


def _row(size: str, receiver: str) -> dict[str, str]:
    problem = draw(SIZES[size])
    solve = partial(jcran.solve, problem, receiver=receiver)
    plain = np.asarray(
        solve("sca_plain", max_iterations=PLAIN_ITERATIONS, tolerance=0, history=True).history
    ).mean(0)
    wanted = QUALITY * plain[-1]

    def ours(iterations: int) -> jcran.Solution:
        return solve(effort=0, max_iterations=iterations)

    iterations = next(n for n in range(500) if weighted_sum_rate(problem, ours(n)) >= wanted)
    steps = int(np.argmax(plain >= wanted))
    clocks = {
        "ours": _clock(partial(ours, iterations), problem),
        "defaults": _clock(solve, problem),
    }
    clocks["cvxpy"] = _cvxpy(problem[0], receiver, steps)
    if tuning := receiver == "mmse" and _best_tuning(problem, wanted):
        drops = adam.whitened(problem)
        clocks["adam"] = _clock(lambda: jax.block_until_ready(adam.solve(drops, tuning)), problem)
    turns = pd.DataFrame([{name: clock() for name, clock in clocks.items()} for _ in range(_TURNS)])
    ms, ratios = turns.median(), turns.div(turns.ours, axis=0).median()
    no_adam = "not reached" if receiver == "mmse" else "not written"
    return {
        "Cells x users": size,
        "Receiver": f"`{receiver}`",
        "jcran (ms, iterations)": f"{rounded(ms.ours)} ({iterations})",
        "CVXPY (ms, iterations)": f"{rounded(ms.cvxpy)} ({steps})",
        "Adam (ms, steps)": f"{rounded(ms.adam)} ({tuning.steps})" if tuning else no_adam,
        "Times CVXPY's speed": rounded(ratios.cvxpy),
        "Times Adam's speed": rounded(ratios.adam) if tuning else no_adam,
        "Defaults (ms)": rounded(ms.defaults),
        "Their quality (%)": f"{100 * weighted_sum_rate(problem, solve()) / plain[-1]:.1f}",
    }


def _clock(call: Callable[[], object], problem: jcran.Problem) -> Callable[[], float]:
    """A function that gives the milliseconds a drop, once the call is compiled."""
    call()
    return lambda: 1e3 * timed(call)[0] / len(problem)


def _best_tuning(problem: jcran.Problem, wanted: float) -> adam.Tuning | None:
    """The learning rate and momentum that reach the quality in the fewest steps, by bisection."""
    drops, best = adam.whitened(problem), None

    def reaches(tuning: adam.Tuning) -> bool:
        scored = adam.score(problem, adam.solve(drops, tuning))
        return bool(
            scored.feasible.all() and (problem.weights * scored.rates).sum(-1).mean() >= wanted
        )

    for rate, momentum in _ADAM_GRID:
        low, high = 0, best.steps - 1 if best else _MOST_ADAM_STEPS
        if not reaches(adam.Tuning(high, rate, momentum)):
            continue
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if reaches(adam.Tuning(middle, rate, momentum)) else (middle, high)
            )
        best = adam.Tuning(high, rate, momentum)
    return best


def _cvxpy(drop: jcran.Problem, receiver: str, steps: int) -> Callable[[], float]:
    """A function that gives the milliseconds for that many of the paper's iterations.

    They are `sca_plain`'s, which is checked. So only the first few are run, and their time is
    scaled. Building the CVXPY problem is left out.
    """
    ours = partial(jcran.solve, drop, "sca_plain", receiver=receiver, tolerance=0, history=True)
    instance, *start = to_peer(drop, ours(max_iterations=0), "single_user", receiver)
    run_steps = min(steps, _MOST_TIMED_STEPS)
    expected = weighted_sum_rate(drop, ours(max_iterations=run_steps))
    peer.convex_step(instance, *start)

    @threadpoolctl.threadpool_limits.wrap(1)
    def measure() -> float:
        (beamformers, noise), began = start, time.perf_counter()
        for _ in range(run_steps):
            beamformers, noise, *_ = peer.convex_step(instance, beamformers, noise)
        seconds = time.perf_counter() - began
        reached = peer.weighted_sum_rate(instance, beamformers, noise) / np.log(2)
        np.testing.assert_allclose(reached, expected, rtol=1e-4)
        return 1e3 * seconds * steps / run_steps

    return measure
