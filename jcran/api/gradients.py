"""The first derivative of `Solution.objective` in the problem's arrays.

A design's error is of second order in its objective, but of first order in that objective's
gradient. So a derivative, and nothing else, first continues the ascent almost to rounding error.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float

from jcran.api.batch import Drops
from jcran.compute import execution, primitives
from jcran.methods import sca
from jcran.methods.method import Given, Options
from jcran.model.whitened import Design
from jcran.model.whitening import Model, Orders
from jcran.optimisation.ascent import Stopping
from jcran.solvers import envelope

# What `objective` reads of a solution.
SOLUTION_FIELDS = ("objective", *Design._fields, "decoding_order", "decompression_order")

_STOPPING = Stopping(max_iterations=20_000, tolerance=1e-13)
# Only the steps that an ascent keeps give it multipliers. From the very top it would keep none.
_BACK_OFF = 0.99


def objective(drop: Drops, model: Model) -> Float[Array, ""]:
    """The objective among the drop's arrays, as a differentiable function of its problem."""
    return _objective(model, drop)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _objective(model: Model, drop: Drops) -> Float[Array, ""]:
    return jnp.asarray(drop.arrays["objective"])


@partial(_objective.defjvp, symbolic_zeros=True)
def _objective_jvp(model: Model, primals: tuple[Drops], tangents: tuple[Drops]) -> tuple:
    """Differentiate in float64 where the device has it, since float32 cannot converge so far."""
    (drop,), arrays = primals, tangents[0].problem.arrays()
    moves = {name: move for name, move in arrays.items() if not isinstance(move, SymbolicZero)}
    wanted = dict.fromkeys(moves)  # the names, as a pytree without leaves
    slopes = primitives.call(
        _slopes, (model, wanted, lax.stop_gradient(drop)), execution.has_float64()
    )
    first_only = primitives.refusal(drop.problem, "Solution.objective has no second derivative")
    value = _objective(model, drop)
    known = jnp.where(jnp.isfinite(value), 1, jnp.nan)
    rises = ((first_only(known * slopes[name]) * move).real.sum() for name, move in moves.items())
    return value, sum(rises, jnp.zeros_like(value))


def _slopes(model: Model, names: dict[str, None], drop: Drops) -> dict[str, Array]:
    """The gradient at the optimum that `sca` converges to. The joint methods share their optima."""
    problem, found = jax.tree.map(jnp.asarray, tuple(drop))
    orders = Orders(found["decoding_order"], found["decompression_order"])
    start = Design(_BACK_OFF * found["beamformers"], _BACK_OFF * found["quantizers"])
    options = Options(sca.ACCELERATED, model, jax.tree.map(jnp.asarray, _STOPPING))
    solution = options.method.solve(problem, Given(orders, start, orders), options)
    return envelope.slopes(problem, model, solution, names)
