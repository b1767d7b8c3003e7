"""What a method provides, and what it is given."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from jcran.base.choices import Choice
from jcran.base.schema import STATIC, pytree
from jcran.model.compressions import Compression
from jcran.model.whitened import Design
from jcran.model.whitening import Model, Orders
from jcran.optimisation.ascent import Stopping
from jcran.problem import Problem
from jcran.solution import Solution

DESIGN_PAIR = "a pair (beamformers, quantizers)"
# What a study can tell a user's own method, with the axes of each after the batch.
STATISTICS = dict(gains=2, covariances=4, pilots=1)
STATISTICS_USER_AXES = dict(gains=-1, covariances=-3, pilots=-1)
# A drop like those that are to be solved, with its statistics.
Example = Callable[[], tuple[Problem, dict[str, Any]]]
SEARCH_KEYS = ("max_iterations", "tolerance", "effort")


@pytree
class Options:
    """How the drops of a batch are to be solved, by `solve`, `schedule` and a study alike.

    The static fields decide the kernel, as does which of the others are None, and so are off. Their
    values are arrays, and compile nothing when they change.

    Attributes:
        local: Each disjoint cluster is designed alone.
        captured: The traced values that a user's own function closes over.
    """

    method: "Method" = field(metadata=STATIC)
    model: Model = field(metadata=STATIC)
    stopping: Stopping
    local: bool = field(default=False, metadata=STATIC)
    effort: Int[Array, ""] | int | None = None
    greedy_start: Bool[Array, ""] | bool | None = None
    rho: Float[Array, ""] | float | None = None
    captured: tuple[Array, ...] = ()

    def replace(self, **changes: Any) -> "Options":
        return replace(self, **changes)

    def for_sum_rate(self) -> "Options":
        return self.replace(model=self.model.for_sum_rate())

    @property
    def joint(self) -> bool:
        """Whether the iterations ascend the true objective, and not that of a simpler problem."""
        return self.method.joint and not self.local


class Given(NamedTuple):
    """What the caller gives with one drop. `start_orders` are the start's own.

    A `suggestion` is an earlier design of the same method, which it is free to go on from. One with
    no beamformers at all asks for a fresh start.
    """

    orders: Orders = Orders()
    start: Design | None = None
    start_orders: Orders = Orders()
    suggestion: Design | None = None
    statistics: dict[str, Array] | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Method(Choice):
    """A way to design one drop.

    Attributes:
        solver_keys: The fields of `Solver` that it reads.
        scheme_keys: The fields of `Scheme` that few methods read, and it does.
        receiver: The name of the only receiver that it has, whatever a scheme says.
        maximises: Its powers and beams are chosen for the utility.
        has_white_noise: It uses no correlation that the downlink's compression may allow.
        cooperative: BSs forward signals. If not, each decodes its own users, and a study's
            compression, clusters and shared budget do not apply.
        joint: It ascends the objective itself, in beamformers and quantizers together. So it can
            go on from a start, its history is that objective, and its optimum has a derivative.
        shares_budget: It can split `total_capacity` among the links.
        takes_relaxations: It works with a compression that is not achievable.
        takes_quantization: It works with real quantizers and with `max_dimensions`.
        takes_subbands: It can design a wideband problem.
        needs_gradient: It works only with a utility that is smooth.
        on_host: It cannot be traced, and is called on one drop at a time.
        extra_numbers: The complex numbers that it holds beyond the usual, given (L, K, N, M) and
            the compression.
    """

    solver_keys: tuple[str, ...] = ("max_iterations", "tolerance")
    scheme_keys: tuple[str, ...] = ()
    receiver: str | None = None
    maximises: bool = True
    has_white_noise: bool = False
    cooperative: bool = True
    joint: bool = False
    shares_budget: bool = False
    takes_relaxations: bool = True
    takes_quantization: bool = False
    takes_subbands: bool = False
    needs_gradient: bool = False
    on_host: bool = False
    extra_numbers: Callable[[tuple[int, ...], Compression], int] = lambda *sizes: 0

    @property
    def fingerprint(self) -> str:
        """What tells apart two versions of a user's own method, once it is prepared."""
        return ""

    def wanted_statistics(self) -> tuple[str, ...]:
        """Those of `STATISTICS` that it must be given."""
        return ()

    def prepared(self, example: Example, options: Options) -> Options:
        """The options with this method ready for drops like the example."""
        return options.replace(method=self)

    def solve(self, problem: Problem, given: Given, options: Options) -> Solution:
        """Design one drop."""
        raise NotImplementedError
