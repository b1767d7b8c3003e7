"""Branches, and a loop that under `vmap` lets no slow drop or rare branch hold up the rest."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jcran.compute.indexing import set_at

State = TypeVar("State")
Data = TypeVar("Data")
_Step = Callable[[Any, Any], Any]
_USUAL_STEPS_A_ROUND = 6
_STEPS_A_TEST = 2  # The host waits for each test of a loop, unless its length is known.

# These come from the size of a large GPU, about 250,000 threads, and not from timing one.
_NUMBERS_TO_FILL = 2**25
_FEWEST_LANES, _MOST_LANES = 256, 16384


def lanes_to_fill(channel_entries: int) -> int:
    """The number of drops that keeps an accelerator busy."""
    return min(max(_NUMBERS_TO_FILL // channel_entries, _FEWEST_LANES), _MOST_LANES)


def select(condition: Bool[Array, ""] | bool, chosen: State, otherwise: State) -> State:
    """`where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def branch(
    condition: Bool[Array, ""] | bool, chosen: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """`lax.cond`, which traces only one side if the condition is already known."""
    if isinstance(condition, bool):
        return chosen() if condition else otherwise()
    return lax.cond(condition, chosen, otherwise)


def when(condition: Bool[Array, ""], change: Callable[[State], State], state: State) -> State:
    """`change(state)` if the condition holds, and else `state`.

    It may call `iterate`. Under `vmap`, `lax.cond` would batch that loop's constants, which JAX
    refuses.
    """
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), change(carry[1])),
        (condition, state),
    )[1]


def iterate(
    step: Callable[[Data, State], State],
    data: Data,
    state: State,
    usual_step: Callable[[Data, State], State] | None = None,
) -> State:
    """Apply `step` until `state.done`. Under `vmap` the drops share a pool of lanes.

    `vmap` runs both sides of every branch. So it mostly takes `usual_step`, which must equal `step`
    where `state.usual`. Neither may close over a traced value: those go in `data`.
    """

    @jax.custom_batching.custom_vmap
    def run(data: Any, state: Any) -> Any:
        return lax.while_loop(lambda state: ~state.done, lambda state: step(data, state), state)

    @run.def_vmap
    def run_many(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        data, state = jax.tree.map(
            lambda leaf, has_axis: (
                leaf if has_axis else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))
            ),
            list(arguments),
            batched,
        )
        numbers = max(leaf.size for leaf in jax.tree.leaves(data)) // size
        state = run_pool(step, usual_step, data, state, lanes_to_fill(numbers))
        return state, jax.tree.map(lambda _: True, state)

    return run(data, state)


def run_pool(step: _Step, usual_step: _Step | None, data: Any, state: Any, lanes: int) -> Any:
    """Step a batch on at most `lanes` lanes. After each round, finished drops hand theirs on."""

    def run_round(state: Any) -> Any:
        if len(state.done) <= lanes:
            return _round(step, usual_step, data, state)
        chosen = jnp.argsort(state.done, stable=True)[:lanes]
        own = _round(step, usual_step, *jax.tree.map(lambda leaf: leaf[chosen], (data, state)))
        return jax.tree.map(lambda leaf, new: set_at(leaf, chosen, new), state, own)

    return lax.while_loop(lambda state: ~state.done.all(), run_round, state)


def _round(step: _Step, usual_step: _Step | None, data: Any, state: Any) -> Any:
    """A few usual steps, and then a general one if any lane has been waiting for it."""

    def advance(step: _Step, moves: Bool[Array, " lanes"], state: Any) -> Any:
        return jax.vmap(select)(moves, jax.vmap(step)(data, state), state)

    if usual_step is None:
        return advance(step, ~state.done, state)

    def is_usual(state: Any) -> Bool[Array, " lanes"]:
        return ~state.done & state.usual

    def usual_steps(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state = lax.fori_loop(
            0, _STEPS_A_TEST, lambda _, state: advance(usual_step, is_usual(state), state), carry[0]
        )
        return state, carry[1] + _STEPS_A_TEST

    state, _ = lax.while_loop(
        lambda carry: is_usual(carry[0]).any() & (carry[1] < _USUAL_STEPS_A_ROUND),
        usual_steps,
        (state, jnp.int32(0)),
    )
    any_other = (~state.done & ~state.usual).any()
    return lax.cond(any_other, lambda: advance(step, ~state.done, state), lambda: state)
