"""The order in which SIC gives a fixed design the highest fair utility.

Let X be the whitened signal, last decoded user first, and C the Cholesky factor of I + X^H X. The
rate that any user would have at any place in the order is a partial sum of squares of C or of its
inverse. Both come from one pass of the receiver: off the diagonal, they are Z^H X.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.compute import linalg
from jcran.compute.linalg import adjoint, contract, matmul
from jcran.model.reception import decode
from jcran.model.whitened import Design, Whitened

Order = Int[Array, " K"]

_MOVES_A_USER = 4  # A search needs about one. The limit is for rounding that would keep it going.


class _Factors(NamedTuple):
    """Users are in decoding order. `own` is the diagonal of C, and `gains[j, k]` is Z_j^H X_k.

    The gains are zero between clusters.
    """

    own: Complex[Array, "K d d"]
    gains: Complex[Array, "K K d d"]


def best(problem: Whitened, design: Design) -> Order:
    """The problem's users in the best order for its utility, first decoded first.

    For the minimum rate it is the best of all orders. For a smooth utility it starts from that
    one, and ends where no user would gain it anything by moving to another place.
    """
    forwarded, weights = problem.fronthaul.forward_exactly(problem, design), problem.weights
    signal, coupling = forwarded.signal, forwarded.coupling

    def factors(order: Order) -> _Factors:
        members = None if problem.members is None else problem.members[order]
        return _factors(problem.replace(members=members), signal[:, :, order], coupling)

    order = _for_minimum_rate(factors(jnp.arange(len(weights))), weights)
    return _after_moves(factors, weights, order) if problem.utility.smooth else order


def _factors(
    problem: Whitened, signal: Complex[Array, "L N K d"], coupling: Complex[Array, "LN LN"] | None
) -> _Factors:
    reception, (users, streams) = decode(problem, signal, coupling), signal.shape[2:]
    filters, columns = (each.reshape(-1, users * streams) for each in (reception.filters, signal))
    gains = matmul(adjoint(filters), columns).reshape(users, streams, users, streams).swapaxes(1, 2)
    if problem.members is not None:
        together = problem.members[:, :1] == problem.members[None, :, 0]
        gains = jnp.where(together[..., None, None], gains, 0)
    return _Factors(reception.root, gains)


def _mse_roots(factors: _Factors) -> Complex[Array, "K K d d"]:
    """The inverse of C. Column k, from row j on, is a root of the MSE of user k at place j."""
    index = jnp.arange(len(factors.own))[:, None, None, None]
    rows, columns = index, index.swapaxes(0, 1)
    own = linalg.inverse(factors.own)[:, None]
    return jnp.where(rows == columns, own, jnp.where(rows < columns, -factors.gains, 0))


def _for_minimum_rate(factors: _Factors, weights: Float[Array, " K"]) -> Order:
    """Always decode the user whose rate over its weight is then highest, as in V-BLAST."""
    users, streams = factors.own.shape[:2]

    def next_user(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        roots, left = state
        mse_root = linalg.cholesky(contract("kan,kbn->kab", roots, roots.conj()))
        ratios = jnp.nan_to_num(-linalg.log_det(mse_root) / weights, nan=0, neginf=0)
        user = jnp.where(left, jnp.where(weights > 0, ratios, jnp.inf), -jnp.inf).argmax()
        basis = linalg.solve_lower(mse_root[user], roots[user])
        roots -= contract("kab,bn->kan", contract("kan,bn->kab", roots, basis.conj()), basis)
        return (roots, left.at[user].set(False)), user.astype(jnp.int32)

    roots = _mse_roots(factors).transpose(1, 3, 0, 2).conj().reshape(users, streams, -1)
    return lax.scan(next_user, (roots, jnp.ones(users, bool)), length=users)[1]


def _rates_by_place(factors: _Factors) -> Float[Array, "K K"]:
    """Entry (j, k) is user k's rate in nats, if it moves to place j."""
    index = jnp.arange(len(factors.own))
    later = (index[:, None] > index[None])[..., None, None]
    cancelled = jnp.cumsum(jnp.where(later, linalg.gram(adjoint(factors.gains)), 0), 0)
    sinr = linalg.gram(factors.own)[None] + cancelled
    mse = lax.cumsum(linalg.gram(adjoint(_mse_roots(factors))), 0, reverse=True)
    nats = linalg.log_det(linalg.cholesky(jnp.where(later, sinr, mse)))
    return jnp.where(later[..., 0, 0], nats, -nats)


def _gains_of_moves(factors: _Factors, weights: Float[Array, " K"]) -> Float[Array, "K K"]:
    """Entry (j, k) is what sum_k w_k ln R_k gains if user k moves to place j.

    Two users who change places keep the sum of their rates, so each user that k passes loses what
    k gains there.
    """
    rates, index = _rates_by_place(factors), jnp.arange(len(weights))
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


def _after_moves(
    factors: Callable[[Order], _Factors], weights: Float[Array, " K"], order: Order
) -> Order:
    """Make the move that gains most, until none gains more than rounding."""
    users, index = len(order), jnp.arange(len(order))
    least_gain = linalg.by_precision(weights, 1e-7, 1e-5) * weights.sum()

    def move(state: tuple[Order, Array, Bool[Array, ""]]) -> tuple[Order, Array, Bool[Array, ""]]:
        order, moves, _ = state
        gains = _gains_of_moves(factors(order), weights[order])
        place, user = jnp.divmod(gains.argmax(), users)
        rank = jnp.where(index == user, 2 * place + jnp.sign(place - user), 2 * index)
        gained = gains.max() > least_gain
        return jnp.where(gained, order[jnp.argsort(rank)], order), moves + 1, gained

    def goes_on(state: tuple[Order, Array, Bool[Array, ""]]) -> Bool[Array, ""]:
        return state[2] & (state[1] < _MOVES_A_USER * users)

    return lax.while_loop(goes_on, move, (order, jnp.int32(0), jnp.array(True)))[0]
