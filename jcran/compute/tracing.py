"""Calling a kernel from inside the caller's own `jit`, `vmap`, `jvp` or `grad`.

Those transformations act after the call has returned. They would then run outside its choice of
precision, and `vmap` would batch factorisations beyond what a CPU takes without a deadlock (see
`linalg`). So the kernel is one primitive to them, whose rules keep both under control.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from jcran.compute.execution import cast, map_drops, on_cpu, precision

_call = Primitive("jcran_kernel")
_call.multiple_results = True


def call(function: Callable, static: Any, arguments: Any, double: bool) -> Any:
    """`function(static, arguments)` in one precision. Results take the caller's, if it is lower."""
    wide_results = double and jax.dtypes.canonicalize_dtype(float) == jnp.float64
    # JAX remembers the precision in which it first met a NumPy array, and the caller's may differ.
    arguments = jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, arguments)
    if not double:
        arguments = jax.tree.map(lambda leaf: cast(jnp.asarray(leaf), False), arguments)
    with precision(double):
        return _call_cached(function, static, double, wide_results, arguments)


@functools.partial(jax.jit, static_argnums=(0, 1, 2, 3))
def _call_cached(
    function: Callable, static: Any, double: bool, wide_results: bool, arguments: Any
) -> Any:
    def in_precision(arguments: Any) -> Any:
        results = function(static, jax.tree.map(lambda leaf: cast(leaf, double), arguments))
        return jax.tree.map(lambda leaf: cast(leaf, wide_results), results)

    return _bind(in_precision, double, arguments)


def _bind(function: Callable, double: bool, *arguments: Any) -> Any:
    with precision(double):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        results = _call.bind(*jax.tree.leaves(arguments), program=program, double=double)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*arrays: Any, program: ClosedJaxpr, double: bool) -> list:
    with precision(double):
        return jaxpr_as_fun(program)(*arrays)


def _with(program: ClosedJaxpr, *parts: dict[int, Any]) -> list:
    """Run the program on arguments that are given by position."""
    merged = {index: array for part in parts for index, array in part.items()}
    return jaxpr_as_fun(program)(*(merged[index] for index in sorted(merged)))


def _jvp(primals: Sequence, tangents: Sequence, *, program: ClosedJaxpr, double: bool) -> tuple:
    moving = {i: tangent for i, tangent in enumerate(tangents) if type(tangent) is not ad.Zero}

    def linear(point: dict, direction: dict) -> dict:
        def inexact_results(moved: dict) -> dict:
            results = enumerate(_with(program, point, moved))
            return {i: each for i, each in results if jnp.issubdtype(each.dtype, jnp.inexact)}

        return jax.jvp(inexact_results, ({i: point[i] for i in direction},), (direction,))[1]

    with precision(double):
        results = _call.bind(*primals, program=program, double=double)
    slopes = _bind(linear, double, dict(enumerate(primals)), moving)
    return results, [
        slopes.get(i, ad.Zero(aval.to_tangent_aval())) for i, aval in enumerate(program.out_avals)
    ]


def _transpose(cotangents: Sequence, *arguments: Any, program: ClosedJaxpr, double: bool) -> list:
    known = {i: each for i, each in enumerate(arguments) if not ad.is_undefined_primal(each)}
    unknown = {i: each.aval for i, each in enumerate(arguments) if i not in known}
    used = {i: each for i, each in enumerate(cotangents) if type(each) is not ad.Zero}

    def transposed(known: dict, used: dict) -> dict:
        def linear(direction: dict) -> dict:
            results = _with(program, known, direction)
            return {i: results[i] for i in used}

        zeros = {i: jnp.zeros(aval.shape, aval.dtype) for i, aval in unknown.items()}
        return jax.vjp(linear, zeros)[1](used)[0]

    pulled = _bind(transposed, double, known, used) if used else {}
    return [pulled.get(i) for i in range(len(arguments))]


def _batch(arguments: Sequence, axes: Sequence, *, program: ClosedJaxpr, double: bool) -> tuple:
    def mapped(*arrays: Any) -> list:
        each = {
            i: jnp.moveaxis(arrays[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
        }
        shared = {i: array for i, array in enumerate(arrays) if i not in each}
        return map_drops(_with, program, each, shared, vectorise=not on_cpu())

    results = _bind(mapped, double, *arguments)
    return results, [0] * len(results)


def _lower(context: Any, *arrays: Any, program: ClosedJaxpr, double: bool) -> Any:
    with precision(double):
        return mlir.lower_fun(_run)(context, *arrays, program=program, double=double)


_call.def_impl(_run)
# JAX 0.12 would ask how to expand high-level primitives in the program. Lowering it does that.
_call.is_high = lambda *avals, **params: False  # type: ignore[method-assign]
_call.def_effectful_abstract_eval(lambda *_, program, double: (program.out_avals, program.effects))
mlir.register_lowering(_call, _lower)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
