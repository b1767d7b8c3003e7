"""What a utility provides: a concave function of the rates R, given the weights w."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from jcran.base.choices import Choice

ByUser = Float[Array, " K"]
Number = Float[Array, ""]


class LogForm(NamedTuple):
    """The form in which the interior-point solvers take a fair utility. Up to a constant,

        ln(equivalent rate) = max over t >= 0 of  sum_k a_k ln(R_k - t w_k) + c ln t

    subject to R_k >= t w_k. The `of_users` are the a_k, and `of_floor` is c. They add up to 1.
    """

    of_users: ByUser
    of_floor: float


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Utility(Choice):
    """Every function takes the weights first, and leaves out the users of weight 0.

    Attributes:
        equivalent_rate: Given R, a value that rises with the utility and is proportional to R.
            The solvers compare these, so that a relative tolerance has a meaning.
        weight_degree: The equivalent rate is proportional to this power of w.
        objective: The utility, given the equivalent rate.
        from_objective: The inverse of `objective`.
        slopes: The utility's derivative in R. Where it has none, it is given the multipliers of
            the users' rates at an optimum, at any scale, or else None.
        weight_slopes: The derivative of the optimum in w, given R and the slopes.
        log_form: None if the utility is linear in R. Any other is called fair: it has no optimum
            that leaves a user silent.
        smooth: It has a derivative wherever the rates are positive.
        measure: The column of a study's summary that it raises.
    """

    equivalent_rate: Callable[[ByUser, ByUser], Number]
    weight_degree: int
    objective: Callable[[ByUser, Number], Number] = lambda weights, rate: rate
    from_objective: Callable[[ByUser, Number], Number] = lambda weights, objective: objective
    slopes: Callable[[ByUser, ByUser, ByUser | None], ByUser]
    weight_slopes: Callable[[ByUser, ByUser, ByUser], ByUser]
    log_form: Callable[[ByUser], LogForm] | None
    smooth: bool = True
    measure: str

    @property
    def fair(self) -> bool:
        return self.log_form is not None

    def of_rates(self, weights: ByUser, rates: ByUser) -> Number:
        return self.objective(weights, self.equivalent_rate(weights, rates))
