"""Choosing the exchanges to try: who leaves, who comes, and on which beam.

A rough score shortlists pairs. Each of those gets a beam, the best of a few powers, and its exact
gain. A round makes the best pairs that share no user.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.indexing import largest, set_at
from jcran.model.receivers import few_users
from jcran.model.whitened import Design, Whitened, transmit_power
from jcran.optimisation.ascent import Outcome
from jcran.solvers import working_set
from jcran.solvers.search import gains
from jcran.solvers.search.gains import SwapGains
from jcran.solvers.search.incumbent import Incumbent, best_sinr, incumbent

NO_USER = -1
LEAST_GAIN = 1e-4  # of the objective
_SHORTLIST, _SHORTLIST_A_USER, _SHORTLIST_A_PLACE = 384, 6, 24
_MOST_TERMS = 64 * _SHORTLIST
_USERS_AN_EXCHANGE = 7  # of the working set, for each exchange in a round
_POWERS = (1.0, 1e-1, 1e-2, 1e-4, 0.0)


class Exchanges(NamedTuple):
    """`beams` has a column for each stream, at the newcomer's power. `gains` is for the first."""

    pairs: Int[Array, "n 2"]
    beams: Complex[Array, "n M d"]
    gains: Float[Array, " n"]


def most_at_once(problem: Whitened) -> int:
    return max(working_set.size(problem) // _USERS_AN_EXCHANGE, 1)


def _shortlist_size(room: int, users: int) -> int:
    """The pairs to score exactly. Each has a term for every user, so a large set lists fewer."""
    return min(_SHORTLIST, _SHORTLIST_A_USER * users, max(_MOST_TERMS // room, room))


def working_numbers(bs_antennas: int, users: int, user_antennas: int, cluster_antennas: int) -> int:
    """About how many complex numbers a round holds. Without clusters, `cluster_antennas` is 0."""
    room, columns = working_set.size_for(bs_antennas, users), 2 * user_antennas
    vectors = columns * _shortlist_size(room, users)
    for_clusters = (
        2 * room * (cluster_antennas * users + columns * vectors * bool(cluster_antennas))
    )
    if few_users.applies(users * user_antennas, cluster_antennas):  # a basis for each cluster
        for_clusters += 4 * users**2 * user_antennas * cluster_antennas
    return vectors * (columns * room + 2 * bs_antennas) + for_clusters


def propose(
    problem: Whitened,
    current: Outcome,
    refused: Int[Array, "R 2"],
    power_prices: Float[Array, " K"] | None = None,
) -> tuple[Design, Int[Array, "n 2"]]:
    """The design after the best exchanges, and their pairs (out, in), padded with `NO_USER`.

    With `power_prices`, a newcomer pays for its power, and a user who leaves is repaid.
    """
    design = current.design
    activity = working_set.activity(problem, design.beamformers, current.rates_nats)
    now = incumbent(problem, design, working_set.most_active(problem, activity))
    bills = None
    if power_prices is not None:
        bills = power_prices, power_prices * transmit_power(design.beamformers)
    best = _best_apart(shortlist(problem, now, activity, refused, bills), most_at_once(problem))
    made = best.gains > LEAST_GAIN * current.objective
    leaving, entering = jnp.where(made[:, None], best.pairs, len(activity)).T
    beams = working_set.as_newcomers(best.beams)
    beamformers = set_at(design.beamformers, leaving, jnp.zeros_like(beams))
    beamformers = set_at(beamformers, entering, beams)
    return design._replace(beamformers=beamformers), jnp.where(made[:, None], best.pairs, NO_USER)


def shortlist(
    problem: Whitened,
    now: Incumbent,
    activity: Float[Array, " K"],
    refused: Int[Array, "R 2"],
    bills: tuple[Float[Array, " K"], Float[Array, " K"]] | None = None,
) -> Exchanges:
    """Score exactly the pairs that would gain most if the newcomer disturbed nobody.

    `bills` are what each user would pay for unit power, and what it pays now.
    """
    room, users = len(now.users), len(activity)
    places, silent = jnp.arange(room), activity < 1
    scores = gains.swap_gains(problem, now, places, now.users).gain[:, None]
    scores += problem.weights[None] * jnp.log1p(best_sinr(now))
    if bills is not None:
        scores += bills[1][now.users, None] - bills[0][None]
    # One silent user's place stands for all of them: to take it is to come without anyone leaving.
    may_leave = ~silent[now.users] | (places == jnp.argmin(activity[now.users]))
    may_enter = silent[None] | (now.users[:, None] == jnp.arange(users)[None])
    scores = jnp.where(may_leave[:, None] & may_enter & ~jnp.isnan(scores), scores, -jnp.inf)
    matches = refused[:, :1] == now.users[None]
    refused_places = jnp.where(matches.any(1), matches.argmax(1), room)
    scores = scores.at[refused_places, refused[:, 1]].set(-jnp.inf, mode="drop")
    scores, entering = largest(scores, min(_SHORTLIST_A_PLACE, users))
    scores, index = largest(scores.ravel(), min(_shortlist_size(room, users), scores.size))
    places, entering = index // entering.shape[1], entering.ravel()[index]

    swaps = gains.swap_gains(problem, now, places, entering)
    beams = _beams(swaps)[..., : now.signal.shape[1]]
    strengths, powers = gains.strengths(swaps, beams[..., 0].T), jnp.array(_POWERS, activity.dtype)
    by_power = lax.map(lambda power: gains.gains(swaps, strengths, power), powers)
    if bills is not None:
        by_power += bills[1][now.users[places]][None] - powers[:, None] * bills[0][entering][None]
    gain = by_power.max(0)
    return Exchanges(
        jnp.stack([now.users[places], entering], 1),
        beams * jnp.sqrt(powers[by_power.argmax(0)])[:, None, None],
        jnp.where(jnp.isfinite(scores) & jnp.isfinite(gain), gain, -jnp.inf),
    )


def _beams(swaps: SwapGains) -> Complex[Array, "n M M"]:
    """Each newcomer's beams, best first: the eigenvectors of the gradient at its max-SINR beam."""
    max_sinr_beam = linalg.eigh(swaps.terms[0].metrics[:, :, 0].transpose(2, 0, 1))[1]
    return linalg.eigh(gains.gradient(swaps, max_sinr_beam[..., 0].T).transpose(2, 0, 1))[1]


def _best_apart(candidates: Exchanges, count: int) -> Exchanges:
    """The best exchanges that have no user in common."""

    def take(left: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = jnp.argmax(left)
        clash = (candidates.pairs[:, :, None] == candidates.pairs[best][None, None]).any((1, 2))
        return jnp.where(clash, -jnp.inf, left), (best, left[best])

    _, (chosen, gain) = lax.scan(take, candidates.gains, length=count)
    return Exchanges(candidates.pairs[chosen], candidates.beams[chosen], gain)
