"""The cell-free literature's reference schemes, in which users send at powers that are given."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul, squared
from jcran.methods import association, baseline
from jcran.methods.method import Example, Given, Method, Options
from jcran.methods.reporting import Scored
from jcran.methods.stages import BuiltIn
from jcran.model.clusters import sharing_a_station
from jcran.model.lsfd import COMBINERS, Combiner
from jcran.model.whitened import Design, Whitened, transmit_power
from jcran.model.whitening import NATS_PER_BIT
from jcran.optimisation.ascent import Outcome, not_started
from jcran.problem import Problem
from jcran.solution import Solution
from jcran.solvers.start import strongest_directions, uniform_quantizers


class _Centralised(BuiltIn):
    """Full power in the strongest directions, and uniform quantization noise."""

    def start(self, problem: Whitened, given: Design | None, options: Options) -> Design:
        beamformers = strongest_directions(problem)
        beamformers *= lax.rsqrt(transmit_power(beamformers))[:, None, None]
        return uniform_quantizers(problem, beamformers)

    def ascend(self, problem: Whitened, start: Design, options: Options) -> Outcome:
        outcome = not_started(start, problem.weights, options.stopping)
        return outcome._replace(converged=jnp.array(True))


class _PartialMMSE(_Centralised):
    def score(self, problem: Whitened, design: Design) -> Scored:
        """The loads are as usual. The prices are those of another receiver, and so are left out."""
        scored = super().score(problem, design)
        rates = _partial_mmse_nats(problem, scored.design) / NATS_PER_BIT
        rates = jnp.where(jnp.isnan(scored.rates), jnp.nan, rates)
        return scored._replace(rates=rates, prices=jnp.full_like(scored.prices, jnp.nan))


def _partial_mmse_nats(problem: Whitened, design: Design) -> Float[Array, " K"]:
    """The rates of filters that heed only the users who share a BS with their own."""
    forwarded, members = problem.forward(design, decorrelated=False), problem.membership
    signal, power = forwarded.signal, transmit_power(design.beamformers)
    stations, antennas, users, streams = signal.shape
    columns = signal.reshape(stations, antennas, -1)

    def of_user(given: tuple[Int[Array, ""], Bool[Array, " L"], Bool[Array, " K"]]) -> Array:
        user, cluster, heeded = given
        thermal = problem.noise.whitener(jnp.where(heeded, power, 0)).to_white(forwarded.gain)
        noise_root = roots.triangular_root(jnp.concatenate([thermal, forwarded.whitener], -1))
        whitener = linalg.invert_lower(noise_root) * cluster[:, None, None]
        white = contract("lpn,lns->lps", whitener, columns * heeded.repeat(streams)[None, None])
        white = white.reshape(stations * antennas, -1)
        root, own = roots.covariance_root(adjoint(white)), user * streams + jnp.arange(streams)
        picked = (jnp.arange(len(root))[:, None] == own[None]).astype(root.dtype)
        mix = linalg.solve_cholesky(root, picked)
        filters = matmul(adjoint(whitener), matmul(white, mix).reshape(stations, antennas, -1))
        filters = filters.reshape(-1, streams)
        filters *= lax.rsqrt(squared(filters).sum(0) + jnp.finfo(power.dtype).tiny)[None]
        passed = matmul(adjoint(filters), columns.reshape(len(filters), -1))
        noise = linalg.gram(jnp.where(picked.any(1)[None], 0, passed)) + linalg.gram(
            adjoint(filters)
        )
        noise += linalg.identity_like(noise) * (noise == 0)
        seen = linalg.solve_lower(linalg.cholesky(noise), passed[:, own])
        return linalg.log_det(roots.covariance_root(seen))

    return lax.map(of_user, (jnp.arange(users), members, sharing_a_station(members)))


class _SmallCells(baseline.InOwnCells):
    ascend = _Centralised.ascend

    def solve(self, problem: Problem, given: Given, options: Options) -> Solution:
        """Each user is decoded at the BS of its cluster that hears it most strongly."""
        heard = squared(jnp.asarray(problem.channel)).sum((2, 3)).T
        heard /= linalg.trace(jnp.asarray(problem.noise))[None]
        if problem.clusters is not None:
            heard = jnp.where(problem.clusters, heard, -1)
        serving = jnp.where(heard.max(1) < 0, association.NO_STATION, heard.argmax(1))
        found = super().solve(association.served_by(problem, serving), given, options)
        return dataclasses.replace(found, serving=serving.astype(jnp.int32))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Distributed(Method):
    """Local combining and LSFD. It needs many fading draws, and so designs no single drop."""

    combiner: Combiner

    def prepared(self, example: Example, options: Options) -> Options:
        raise ValueError(
            f"method {self.name} needs the statistics of many fading draws: use it in a study, or "
            f"call lsfd_rates with combiner {self.name}"
        )


_FIXED: dict[str, Any] = dict(scheme_keys=("power_control",), solver_keys=(), maximises=False)
SMALL_CELLS = _SmallCells(
    name="small_cells",
    summary="Each user is decoded at its own BS alone, at a fixed power.",
    cooperative=False,
    **_FIXED,
)
METHODS = (
    _Centralised(
        name="fixed_power",
        summary="Centralised decoding at fixed powers, with uniform quantization noise.",
        **_FIXED,
    ),
    _PartialMMSE(
        name="p_mmse",
        summary="The same with P-MMSE, which heeds only the users who share a BS with the user.",
        receiver="mmse",
        **_FIXED,
    ),
    *(
        Distributed(
            name=combiner.name,
            summary=combiner.summary,
            combiner=combiner,
            scheme_keys=("power_control", "lsfd"),
            receiver="mmse",
            maximises=False,
        )
        for combiner in COMBINERS.values()
    ),
    SMALL_CELLS,
)
