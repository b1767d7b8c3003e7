"""The downlink at 21 x 42: its time at the defaults, and against CVXPY at equal quality."""

import functools
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import threadpoolctl
from jax import lax

import jcran
from benchmarks import downlink_peer
from benchmarks.common import PLAIN_ITERATIONS, SIZES, rounded, timed
from benchmarks.peers import QUALITY
from jcran import downlink
from jcran.optimisation.barrier import Accuracy, PathPoint
from jcran.optimisation.utilities import UTILITIES
from jcran.precoding import convex_step
from jcran.precoding.model import whiten

_ROWS = [
    ("independent", "sum"),
    ("multivariate", "sum"),
    ("independent", "log"),
    ("independent", "min"),
]
_MBPS, _TIMED_STEPS = (120, 320), 2


def _drops(count: int) -> downlink.Problem:
    return jcran.draw_problem(SIZES["21 x 42"].network, _MBPS, count, link="downlink")


def run(directory: Path) -> dict[str, pd.DataFrame]:
    rows: list[dict[str, str]] = []
    for compression, utility in _ROWS:
        problem = _drops(16 if utility == "sum" else 4)
        solve = functools.partial(downlink.solve, compression=compression, utility=utility)
        row = {"Compression": f"`{compression}`", "Utility": f"`{utility}`"}
        compile_s, unconverged = (
            timed(functools.partial(solve, problem[0, :1], max_iterations=0), 1)[0],
            0,
        )
        for mbps, drops in zip(_MBPS, problem, strict=True):
            seconds, found = timed(functools.partial(solve, drops), 3 if len(rows) == 0 else 1)
            row[f"A drop at {mbps} Mbps (ms)"] = rounded(1e3 * seconds / len(drops))
            unconverged += (found.status != jcran.Status.CONVERGED).sum()
        row |= {
            "Compiling (s)": rounded(compile_s),
            "Unconverged": f"{unconverged} of {2 * len(problem[0])}",
        }
        rows.append(row)
    return {"downlink": pd.DataFrame(rows)}


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def plain_steps(
    problem: Any, start: tuple[Any, Any], count: int, correlated: bool = False, utility: str = "sum"
) -> tuple[Any, Any, Any]:
    """W, Q and the objective after each exact step of WMMSE, which is what the peer takes."""
    whitened, scaling = whiten(problem, UTILITIES[utility], jnp.arange(len(problem.power)))
    rows = 2 * len(problem.power) + len(problem.weights) * whitened.utility.fair

    def step(design: Any, _: None) -> tuple[Any, tuple]:
        size = whitened.objective((reception := whitened.receive(design)).rates_nats)
        model = convex_step.ConvexStep.at(whitened, design, reception, jnp.array(jnp.inf))
        path, wanted = (
            PathPoint(jnp.full(rows, size / rows), size / rows),
            Accuracy(1e-10 * size / rows, 1e-15 * size, 100),
        )
        found = convex_step.solve(whitened, model, size, path, wanted, correlated).point
        design = model.design(found.precoders, found.root)
        precoders, root = scaling.to_physical(design, problem.streams)
        rates = whitened.receive(design).rates_nats / np.log(2)
        return design, (
            precoders,
            root @ root.conj().T,
            whitened.utility.of_rates(problem.weights, rates),
        )

    first = scaling.to_whitened(*start)
    return lax.scan(step, first if correlated else first._replace(cross_noise=None), length=count)[
        1
    ]


def in_unit_powers(problem: downlink.Problem) -> downlink.Problem:
    gain = problem.power[..., None] / problem.noise[..., None, :]
    channel = problem.channel * np.sqrt(gain)[..., None, None]
    return downlink.Problem(channel, 1.0, 1.0, problem.capacity, problem.weights)


def peer_step(problem: downlink.Problem, design: tuple, **options: Any) -> tuple[tuple, Any]:
    """The peer's next (W, Q) for one drop in unit powers, and its solved model."""
    stations, users, antennas, user_antennas = problem.channel.shape
    heard = (
        np.asarray(problem.channel).transpose(1, 3, 0, 2).reshape(users, user_antennas, -1).conj()
    )
    given = np.asarray(problem.weights), np.log(2) * np.asarray(problem.capacity)
    columns = design[0][..., 0].swapaxes(1, 2).reshape(-1, users)
    columns, noise, model = downlink_peer.convex_step(heard, *given, columns, design[1], **options)
    return (columns.reshape(stations, antennas, users).swapaxes(1, 2)[..., None], noise), model


def against_cvxpy(directory: Path) -> dict[str, pd.DataFrame]:
    """Both start from the same design. CVXPY is charged its solver's time alone."""
    rows = []
    for mbps, problem in zip(_MBPS, in_unit_powers(_drops(4)), strict=True):
        start = downlink.solve(problem, max_iterations=0)
        starts = list(zip(start.precoders, start.quantization_noise, strict=True))
        with jax.enable_x64():
            each = [
                plain_steps(*pair, PLAIN_ITERATIONS)[2]
                for pair in zip(problem, starts, strict=True)
            ]
        plain = np.mean(jax.device_get(each), 0)
        wanted, history = QUALITY * plain[-1], downlink.solve(problem, history=True).history
        steps, iterations = (
            1 + np.argmax(plain >= wanted),
            np.argmax(np.asarray(history).mean(0) >= wanted),
        )
        seconds, found = timed(
            functools.partial(downlink.solve, problem, max_iterations=int(iterations))
        )
        design, peer_s = starts[0], 0.0
        with threadpoolctl.threadpool_limits(1):
            for _ in range(_TIMED_STEPS):
                design, model = peer_step(problem[0], design)
                peer_s += model.solver_stats.solve_time * steps / _TIMED_STEPS
        reached = downlink.evaluate(problem[0], *design).rates.sum()
        np.testing.assert_allclose(reached, np.asarray(each[0])[_TIMED_STEPS - 1], rtol=1e-4)
        np.testing.assert_array_less(wanted, found.objective.mean())
        rows.append(
            {
                "Mbps a link": mbps,
                "jcran (ms, iterations)": f"{rounded(1e3 * seconds / len(problem))} ({iterations})",
                "CVXPY (ms, iterations)": f"{rounded(1e3 * peer_s)} ({steps})",
                "Times CVXPY's speed": rounded(peer_s * len(problem) / seconds),
            }
        )
    return {"downlink_peer": pd.DataFrame(rows)}
