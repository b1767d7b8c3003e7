"""What keeps a kernel right under the caller's own `jit`, `vmap`, `jvp` and `grad`.

This is the one module that uses JAX's interface for new primitives, which may change between
versions. `custom_jvp` and `custom_vmap` cannot do these two jobs:

- `call`. A transformation acts after a call has returned, and so outside its choice of precision.
  In a float32 program, a float64 kernel then fails in reverse mode. And `vmap` would batch
  factorisations beyond what a CPU takes without a deadlock (see `linalg.library`), while a function
  with its own `vmap` rule has no reverse mode.
- `refusal`. JAX drops a `custom_jvp` rule on the way to a second derivative, which is then zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import (
    ClosedJaxpr,
    Primitive,
    jaxpr_as_fun,
    set_current_trace,
    take_current_trace,
)
from jax.interpreters import ad, batching, mlir

from jcran.base import checks
from jcran.compute.compiler import map_drops, on_cpu, precision
from jcran.compute.execution import cast

_call = Primitive("jcran_kernel")
_call.multiple_results = True


def call(function: Callable, arguments: tuple, double: bool) -> Any:
    """`function(*arguments)` in one precision. Results take the caller's, if it is lower."""
    wide_results = double and jax.dtypes.canonicalize_dtype(float) == jnp.float64
    # JAX remembers the precision in which it first met a NumPy array, and the caller's may differ.
    arguments = jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, arguments)
    if not double:
        arguments = jax.tree.map(lambda leaf: cast(jnp.asarray(leaf), False), arguments)
    with precision(double):
        return _call_cached(function, double, wide_results, arguments)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _call_cached(function: Callable, double: bool, wide_results: bool, arguments: Any) -> Any:
    def in_precision(arguments: Any) -> Any:
        results = function(*jax.tree.map(lambda leaf: cast(leaf, double), arguments))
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
        return map_drops(functools.partial(_with, program), each, shared, vectorise=not on_cpu())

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


def held_constant(tree: Any) -> Any:
    """`stop_gradient` on the traced leaves. It would round the others to JAX's precision."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if checks.is_traced(x) else x, tree)


def refusal(sources: Any, reason: str) -> Callable[[Any], Any]:
    """An identity, after which a derivative in any of `sources` raises an error with `reason`.

    The error comes only once that derivative is needed, so values that ride along do no harm.
    """
    traced = [leaf for leaf in jax.tree.leaves(sources) if checks.is_traced(leaf) and _varies(leaf)]
    with take_current_trace() as trace:
        pass

    def guard(value: Array) -> Array:
        # `jax.jvp` leaves its trace before it takes apart, and so reads, what a function returned.
        with set_current_trace(trace):
            for source in traced if _varies(value) else ():
                value = jnp.asarray(value)
                value += _zero.bind(source.real.sum(), reason=reason).astype(value.real.dtype)
        return value

    return guard


def _varies(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _refuse(*_: Any, reason: str) -> NoReturn:
    raise ValueError(reason)


def _refuse_transpose(cotangent: Any, _: Any, *, reason: str) -> list:
    return [None] if type(cotangent) is ad.Zero else _refuse(reason=reason)


_undefined = Primitive("undefined_derivative")


_undefined.def_impl(_refuse)


_undefined.def_abstract_eval(lambda tangent, reason: tangent)


mlir.register_lowering(_undefined, _refuse)


ad.deflinear2(_undefined, _refuse_transpose)


batching.defvectorized(_undefined)


_zero = Primitive("zero_without_derivative")


_zero.def_impl(lambda source, reason: jnp.zeros_like(source))


_zero.def_abstract_eval(lambda source, reason: source)


mlir.register_lowering(_zero, mlir.lower_fun(_zero.impl, multiple_results=False))


ad.defjvp(_zero, lambda tangent, source, reason: _undefined.bind(tangent, reason=reason))


batching.defvectorized(_zero)
