"""The order in which SIC gives a fixed design the highest fair utility.

Let X be the whitened signal, last decoded user first, and C the Cholesky factor of I + X^H X. The
rate that any user would have at any place in the order is a partial sum of squares of C or of its
inverse. Both come from one pass of the receiver: off the diagonal, they are Z^H X.
All subbands share one order, which goes by the users' mean rates.

For `min`, the next user is always the one whose rate over its weight is then highest. For `log`,
users then move one at a time to the place that gains most. Many users go in overlapping windows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.receivers.receiver import Reception
from jcran.model.reception import decode
from jcran.model.whitened import Design, Forwarded, Whitened

Order = Int[Array, " K"]

_MOVES_A_USER = 4  # A search needs about one. The limit is for rounding that would keep it going.
_MOST_USERS_AT_ONCE, _WINDOW, _MOST_SWEEPS = 64, 32, 128


class _Factors(NamedTuple):
    """Users are in decoding order. `own` is the diagonal of C, and `gains[j, k]` is Z_j^H X_k.

    The gains are zero between clusters.
    """

    own: Complex[Array, "K d d"]
    gains: Complex[Array, "K K d d"]


def best(problem: Whitened, design: Design) -> Order:
    """The problem's users in the best order for its utility, first decoded first.

    For the minimum rate it is the best of all orders. For a smooth utility it starts from that one,
    and ends where no user would gain anything by moving to another place.

    Many users are searched in overlapping windows, from the problem's own order. That keeps the
    memory linear in K, and leaves only the gains of moves that are longer than half a window.
    """
    forwarded = problem.each(lambda flat, own: flat.fronthaul.forward_exactly(flat, own), design)
    search, users = partial(_in_windows, problem, forwarded), len(problem.weights)
    order = jnp.arange(users, dtype=jnp.int32)
    if users <= _MOST_USERS_AT_ONCE:
        order = search(_for_minimum_rate, users, order, 1)
        return (
            search(_with_best_move, users, order, _MOVES_A_USER * users)
            if problem.utility.smooth
            else order
        )
    rule = _with_best_move if problem.utility.smooth else _for_minimum_rate
    return search(rule, _WINDOW, order, _MOST_SWEEPS)


def _in_windows(
    problem: Whitened,
    forwarded: Forwarded,
    rule: Callable[[Whitened, _Factors, Float[Array, " W"]], Order],
    width: int,
    order: Order,
    most_sweeps: int,
) -> Order:
    """Reorder each window of places by a rule, until nothing changes. No other user's rate moves.

    Every other sweep shifts the windows by half of their width.
    """
    users, shift = len(order), width // 2 * (width < len(order))
    windows = jnp.arange(-(-(users + shift) // width) * width, dtype=jnp.int32).reshape(-1, width)

    def sweep(state: tuple[Order, Array, Array]) -> tuple[Order, Array, Array]:
        order, sweeps, unchanged = state
        ordered, signal = problem.of_users(order), forwarded.signal[..., order, :]
        reception = ordered.each(decode, signal, forwarded.coupling)

        def reordered(places: Int[Array, " W"]) -> Int[Array, " W"]:
            weights = ordered.weights.at[places].get(mode="fill", fill_value=0)
            factors = ordered.each(partial(_factors, places=places), signal, reception)
            return places[rule(problem, factors, weights)]

        places = windows - shift * (sweeps % 2)
        places = lax.map(reordered, jnp.where(places < 0, users, places)).ravel()
        new = order[places[jnp.argsort(places >= users, stable=True)[:users]]]
        return new, sweeps + 1, jnp.where((new == order).all(), unchanged + 1, 0)

    def goes_on(state: tuple[Order, Array, Array]) -> Bool[Array, ""]:
        return (state[1] < most_sweeps) & (state[2] < 1 + bool(shift))

    return lax.while_loop(goes_on, sweep, (order, jnp.int32(0), jnp.int32(0)))[0]


def _factors(
    problem: Whitened,
    signal: Complex[Array, "L N K d"],
    reception: Reception,
    places: Int[Array, " W"],
) -> _Factors:
    """The factors of consecutive places. One beyond the last holds a silent user."""
    width, (users, streams) = len(places), signal.shape[2:]
    filters, columns = (
        each.at[:, :, places].get(mode="fill", fill_value=0).reshape(-1, width * streams)
        for each in (reception.filters, signal)
    )
    gains = matmul(adjoint(filters), columns).reshape(width, streams, width, streams).swapaxes(1, 2)
    if problem.members is not None:
        first = problem.members[:, 0].at[places].get(mode="clip")
        gains = jnp.where((first[:, None] == first[None])[..., None, None], gains, 0)
    own = reception.root.at[places].get(mode="clip")
    return _Factors(
        jnp.where((places < users)[:, None, None], own, linalg.identity_like(own)), gains
    )


def _mse_roots(factors: _Factors) -> Complex[Array, "K K d d"]:
    """The inverse of C. Column k, from row j on, is a root of the MSE of user k at place j."""
    index = jnp.arange(len(factors.own))[:, None, None, None]
    rows, columns = index, index.swapaxes(0, 1)
    own = linalg.inverse(factors.own)[:, None]
    return jnp.where(rows == columns, own, jnp.where(rows < columns, -factors.gains, 0))


def _for_minimum_rate(problem: Whitened, factors: _Factors, weights: Float[Array, " K"]) -> Order:
    """Always decode the user whose rate over its weight is then highest, as in V-BLAST."""
    users, streams = factors.own.shape[-3:-1]

    def first_roots(_: Whitened, own: _Factors) -> Complex[Array, "K d Kd"]:
        return _mse_roots(own).transpose(1, 3, 0, 2).conj().reshape(users, streams, -1)

    def mse_root(_: Whitened, roots: Complex[Array, "K d Kd"]) -> Complex[Array, "K d d"]:
        return linalg.cholesky(contract("kan,kbn->kab", roots, roots.conj()))

    def next_user(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        roots, left = state
        errors = problem.each(mse_root, roots)
        ratios = jnp.nan_to_num(-problem.mean(linalg.log_det(errors)) / weights, nan=0, neginf=0)
        user = jnp.where(left, jnp.where(weights > 0, ratios, jnp.inf), -jnp.inf).argmax()

        def cancelled(_: Whitened, roots: Array, errors: Array) -> Complex[Array, "K d Kd"]:
            basis = linalg.solve_lower(errors[user], roots[user])
            along = contract("kan,bn->kab", roots, basis.conj())
            return roots - contract("kab,bn->kan", along, basis)

        roots = problem.each(cancelled, roots, errors)
        return (roots, left.at[user].set(False)), user.astype(jnp.int32)

    start = problem.each(first_roots, factors), jnp.ones(users, bool)
    return lax.scan(next_user, start, length=users)[1]


def _rates_by_place(factors: _Factors) -> Float[Array, "K K"]:
    """Entry (j, k) is user k's rate in nats, if it moves to place j."""
    index = jnp.arange(len(factors.own))
    later = (index[:, None] > index[None])[..., None, None]
    cancelled = jnp.cumsum(jnp.where(later, linalg.gram(adjoint(factors.gains)), 0), 0)
    sinr = linalg.gram(factors.own)[None] + cancelled
    mse = lax.cumsum(linalg.gram(adjoint(_mse_roots(factors))), 0, reverse=True)
    nats = linalg.log_det(linalg.cholesky(jnp.where(later, sinr, mse)))
    return jnp.where(later[..., 0, 0], nats, -nats)


def _gains_of_moves(rates: Float[Array, "K K"], weights: Float[Array, " K"]) -> Float[Array, "K K"]:
    """Entry (j, k) is what sum_k w_k ln R_k gains if user k moves to place j.

    Two users who change places keep the sum of their rates, so each user that k passes loses what
    k gains there.
    """
    index = jnp.arange(len(weights))
    now, later = jnp.diagonal(rates), index[:, None] > index[None]
    # A rate that rounding cannot resolve would make a move seem to gain without limit.
    least = 64 * jnp.finfo(now.dtype).eps

    def gain(weights: Array, before: Array, after: Array) -> Float[Array, "K K"]:
        return weights * jnp.log(jnp.maximum(after, least) / jnp.maximum(before, least))

    before = jnp.where(later, jnp.roll(rates, 1, 0), jnp.roll(rates, -1, 0))
    passed = gain(weights[:, None], now[:, None], now[:, None] - (rates - before))
    of_later = jnp.cumsum(jnp.where(later, passed, 0), 0)
    of_earlier = lax.cumsum(jnp.where(later.T, passed, 0), 0, reverse=True)
    return gain(weights[None], now[None], rates) + of_later + of_earlier


def _with_best_move(problem: Whitened, factors: _Factors, weights: Float[Array, " K"]) -> Order:
    """The order after the one move that gains most, if it gains more than rounding."""
    rates = problem.mean(problem.each(lambda _, own: _rates_by_place(own), factors))
    gains, index = _gains_of_moves(rates, weights), jnp.arange(len(weights), dtype=jnp.int32)
    place, user = jnp.divmod(gains.argmax(), len(weights))
    rank = jnp.where(index == user, 2 * place + jnp.sign(place - user), 2 * index)
    gained = gains.max() > linalg.by_precision(weights, 1e-7, 1e-5) * weights.sum()
    return jnp.where(gained, jnp.argsort(rank).astype(jnp.int32), index)
