"""What a method provides, and what it is given."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from jcran.base.choices import Choice
from jcran.model.compressions.compression import Compression
from jcran.model.receivers.receiver import Receiver
from jcran.model.utilities.utility import Utility
from jcran.model.whitened import Design
from jcran.model.whitening import Orders
from jcran.problem import Problem
from jcran.solution import Solution
from jcran.solvers.stopping import Stopping

DESIGN_PAIR = "a pair (beamformers, quantizers)"
SEARCH_KEYS = ("max_iterations", "tolerance", "effort")


class Settings(NamedTuple):
    """What all drops share. These are arrays, and so compile nothing when they change.

    `captured` holds the traced values that a user's own function closes over. A `rho`, `effort` or
    `greedy_start` of None is off, and is not compiled.
    """

    stopping: Stopping
    rho: Float[Array, ""] | float | None = None
    captured: tuple[Array, ...] = ()
    effort: Int[Array, ""] | int | None = None
    greedy_start: Bool[Array, ""] | bool | None = True


class Given(NamedTuple):
    """What the caller gives with one drop. `start_orders` are the start's own.

    A `suggestion` is an earlier design of the same method, which it is free to go on from. One with
    no beamformers at all asks for a fresh start.
    """

    orders: Orders = Orders()
    start: Design | None = None
    start_orders: Orders = Orders()
    suggestion: Design | None = None


class Goal(NamedTuple):
    """What is asked of a method. With `local`, each disjoint cluster is designed alone."""

    receiver: Receiver
    compression: Compression
    utility: Utility
    local: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Method(Choice):
    """
    Attributes:
        solver_keys: The fields of `Solver` that it reads.
        cooperative: BSs forward signals. If not, each decodes its own users, and a study's
            compression, clusters and shared budget do not apply.
        joint: It ascends the objective itself, in beamformers and quantizers together. So it can
            go on from a start, its history is that objective, and its optimum has a derivative.
        shares_budget: It can split `total_capacity` among the links.
        takes_relaxations: It works with a compression that is not achievable.
        takes_quantization: It works with real quantizers and with `max_dimensions`.
        needs_gradient: It works only with a utility that is smooth.
        on_host: It cannot be traced, and is called on one drop at a time.
        extra_numbers: The complex numbers that it holds beyond the usual, given (L, K, N, M) and
            the compression.
    """

    solver_keys: tuple[str, ...] = ("max_iterations", "tolerance")
    cooperative: bool = True
    joint: bool = False
    shares_budget: bool = False
    takes_relaxations: bool = True
    takes_quantization: bool = False
    needs_gradient: bool = False
    on_host: bool = False
    extra_numbers: Callable[[tuple[int, ...], Compression], int] = lambda *sizes: 0

    def prepared(
        self, example: Callable[[], Problem], goal: Goal
    ) -> tuple["Method", tuple[Array, ...]]:
        """This method, ready for drops like the example, and its `Settings.captured`."""
        return self, ()

    def without_unread(self, settings: Settings) -> Settings:
        """Switch off the options that this method ignores, so that they share one kernel."""
        optional = ("rho", "effort", "greedy_start")
        unread: dict[str, Any] = {key: None for key in optional if key not in self.solver_keys}
        return settings._replace(**unread)

    def solve(self, problem: Problem, given: Given, settings: Settings, goal: Goal) -> Solution:
        """Design one drop."""
        raise NotImplementedError
