"""A user's own function as a method: `function(problem) -> (beamformers, quantizers)`.

It is tried on one drop. If it gives JAX arrays and can be traced, it is compiled into the kernel.
Any other is called from Python on each drop. A callback from compiled code would not do, because a
function that calls JAX in its turn, as `fill_links` does, can deadlock there.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcran.base import checks, functions
from jcran.methods import reporting
from jcran.methods.local import isolated_problem
from jcran.methods.method import STATISTICS, Example, Given, Method, Options
from jcran.model import filling
from jcran.model.whitened import Design
from jcran.problem import Problem
from jcran.solution import Solution


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OwnMethod(Method):
    """A user's function, which `prepared` traces or else marks to be called from Python.

    Attributes:
        function: The function, or until it is prepared, its dotted name.
        program: What it traces to, and the constants, with None for each of `Options.captured`.
        code_hash: Once it is prepared, a hash of the program. No kernel holds host code, so all
            such methods of one name have the same.
    """

    function: Any
    program: tuple[Any, list] | None = None
    code_hash: str = ""

    @classmethod
    def of(cls, function: Callable | str, reserved: Collection[str]) -> "OwnMethod":
        name = function if isinstance(function, str) else functions.name_of(function)
        return cls(
            name=f"own.{name}" if name in reserved else name,
            summary="A function of your own.",
            function=function,
            solver_keys=(),
            maximises=False,
            shares_budget=True,
            takes_quantization=True,
            takes_subbands=True,
        )

    @property
    def fingerprint(self) -> str:
        return self.code_hash

    def __repr__(self) -> str:
        return f"OwnMethod({self.name!r}, {self.code_hash!r})"

    def _identity(self) -> tuple:
        if self.fingerprint:
            return self.name, self.fingerprint
        with contextlib.suppress(TypeError):
            return self.name, frozenset([self.function])
        return self.name, id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnMethod) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def imported(self) -> Callable:
        named = isinstance(self.function, str)
        return functions.imported("method", self.function) if named else self.function

    def wanted_statistics(self) -> tuple[str, ...]:
        return functions.needed_arguments(self.imported(), STATISTICS)

    def prepared(self, example: Example, options: Options) -> Options:
        function = functions.with_needed_arguments(self.imported(), **options.model.choices())
        on_host = dataclasses.replace(self, function=function, on_host=True, code_hash="host")
        problem, statistics = example()
        if missing := set(self.wanted_statistics()) - statistics.keys():
            raise ValueError(
                f"method {self.name} asks for {' and '.join(sorted(missing))}, which only a study "
                "has. For solve, bind them with functools.partial"
            )
        if not checks.is_traced(problem) and _gives_no_jax_arrays(function, problem, statistics):
            return options.replace(method=on_host)
        try:
            # Fresh wrappers, or JAX would hand back an earlier trace with values since changed.
            first, second = (
                jax.make_jaxpr(partial(on_host._call))(problem, statistics) for _ in range(2)
            )
        except ValueError as error:
            if not checks.is_traced(problem):
                return options.replace(method=on_host)
            raise ValueError(
                f"inside jit, vmap or grad, a method of your own must be JAX code, but {error}"
            ) from error
        fingerprint = functions.hash_of_program(first)
        # It has a callback, or draws numbers outside JAX, which a trace would give every drop.
        if fingerprint != functions.hash_of_program(second) and not checks.is_traced(problem):
            return options.replace(method=on_host)
        constants = [None if checks.is_traced(each) else each for each in first.consts]
        program, captured = (first.jaxpr, constants), tuple(filter(checks.is_traced, first.consts))
        traced = dataclasses.replace(on_host, on_host=False, program=program, code_hash=fingerprint)
        return options.replace(method=traced, captured=captured)

    def solve(self, problem: Problem, given: Given, options: Options) -> Solution:
        seen = isolated_problem(problem) if options.local else problem, given.statistics or {}
        design = self._on_host(*seen) if self.on_host else self._compiled(seen, options.captured)
        solution = self.scored(problem, design, given, options)
        if (blank := options.stopping.history) is None:
            return solution
        return dataclasses.replace(
            solution, history=jnp.zeros_like(blank) + jnp.asarray(solution.objective)
        )

    def scored(self, problem: Problem, design: Design, given: Given, options: Options) -> Solution:
        design = design._replace(
            quantizers=jnp.asarray(problem.on_present_antennas(design.quantizers))
        )
        if options.local:
            quantizers = _refill(problem, options.model, *design, given.orders)
            design = design._replace(quantizers=quantizers)
        return reporting.of_design(problem, options.model, design, given.orders, options.local)

    def _compiled(self, seen: tuple[Problem, dict], captured: tuple[Array, ...]) -> Design:
        assert self.program is not None
        (jaxpr, constants), values = self.program, iter(captured)
        constants = [
            next(values).astype(variable.aval.dtype) if each is None else each
            for each, variable in zip(constants, jaxpr.constvars, strict=True)
        ]
        return Design(*jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(seen)))

    def _on_host(self, problem: Problem, statistics: dict) -> Design:
        """Call the function on copies, so that it cannot change the problem it is scored on."""
        problem, statistics = jax.tree.map(np.array, (problem, statistics))
        # A drop that is already lost, as after a failed slot, is not the function's to see.
        lost = any(np.isnan(array).any() for array in jax.tree.leaves(problem))
        return _no_design(problem) if lost else self._call(problem, statistics)

    @jax.default_matmul_precision("highest")
    def _call(self, problem: Problem, statistics: dict) -> Design:
        dtype, shapes = problem.channel.dtype, problem.design_shapes
        try:
            returned = self.function(problem, **statistics)
        except MemoryError:
            raise
        except Exception as error:
            raise ValueError(
                f"method {self.name} raised {functions.describe(error)}. To count a drop as failed "
                "and go on, return None"
            ) from error
        what = f"what method {self.name} returns"
        wanted = f"a pair ({', '.join(problem.DESIGN_NAMES)})"
        pair = (None, None) if returned is None else checks.pair(what, returned, wanted)
        if pair[0] is None:
            return _no_design(problem)
        arrays: list[Any] = []
        for name, value, shape, axes in zip(
            problem.DESIGN_NAMES, pair, shapes, problem.design_axes, strict=True
        ):
            array = checks.numeric(what := f"the {name} of method {self.name}", value, "iufc")
            if array.shape != shape:
                raise ValueError(
                    f"{what} must have shape [{axes}] = {list(shape)}, not {list(array.shape)}"
                )
            with np.errstate(over="ignore"):
                arrays.append(array.astype(dtype))
        return Design(*arrays)


@jax.default_matmul_precision("highest")
def _gives_no_jax_arrays(function: Callable, problem: Problem, statistics: dict) -> bool:
    """Whether it is host code. JAX code may raise on NumPy arrays, and a true fault shows later."""
    try:
        problem, statistics = jax.tree.map(np.array, (problem, statistics))
        returned = function(problem, **statistics)
    except Exception:
        return False
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(returned))


def _no_design(problem: Problem) -> Design:
    blank: Any = [np.full(shape, np.nan, problem.channel.dtype) for shape in problem.design_shapes]
    return Design(*blank)


_refill = jax.jit(filling.fill_links, inline=True)
