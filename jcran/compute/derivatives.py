"""Refusing a derivative that is not known, where JAX would give zero."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive, set_current_trace, take_current_trace
from jax.interpreters import ad, batching, mlir

from jcran.base import checks


def held_constant(tree: Any) -> Any:
    """`stop_gradient` on the traced leaves. It would round the others to JAX's precision."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if checks.is_traced(x) else x, tree)


def refusal(sources: Any, reason: str) -> Callable[[Array], Array]:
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


def _transpose(cotangent: Any, _: Any, *, reason: str) -> list:
    return [None] if type(cotangent) is ad.Zero else _refuse(reason=reason)


_undefined = Primitive("undefined_derivative")
_undefined.def_impl(_refuse)
_undefined.def_abstract_eval(lambda tangent, reason: tangent)
mlir.register_lowering(_undefined, _refuse)
ad.deflinear2(_undefined, _transpose)
batching.defvectorized(_undefined)

# A `custom_jvp` would not do: JAX drops its rule on the way to a second derivative.
_zero = Primitive("zero_without_derivative")
_zero.def_impl(lambda source, reason: jnp.zeros_like(source))
_zero.def_abstract_eval(lambda source, reason: source)
mlir.register_lowering(_zero, mlir.lower_fun(_zero.impl, multiple_results=False))
ad.defjvp(_zero, lambda tangent, source, reason: _undefined.bind(tangent, reason=reason))
batching.defvectorized(_zero)
