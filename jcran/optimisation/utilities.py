"""The utilities: concave functions U of the users' rates R, given their weights w."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jcran.base.choices import Choice, Table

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
        from_objective: The inverse of `objective`, in NumPy: for weights [..., K] and objectives
            [..., n].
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
    from_objective: Callable[[np.ndarray, np.ndarray], np.ndarray] = lambda weights, value: value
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


def _total(weights: ByUser) -> Number:
    return jnp.where(weights.any(), weights.sum(), 1)


def _geometric_mean(weights: ByUser, rates: ByUser) -> Number:
    logs = jnp.log(jnp.where(weights > 0, jnp.maximum(rates, 0), 1))
    return jnp.exp((weights * logs).sum() / _total(weights))


def _log_slopes(weights: ByUser, rates: ByUser, multipliers: ByUser | None) -> ByUser:
    return jnp.where(rates > 0, weights / rates, 0)


def _mean_from_logarithms(weights: np.ndarray, objective: np.ndarray) -> np.ndarray:
    total = weights.sum(-1, keepdims=True)
    return np.exp(objective / (total + (total == 0)).astype(objective.dtype))


def _ratios(weights: ByUser, rates: ByUser) -> ByUser:
    return jnp.where(weights > 0, rates / jnp.where(weights > 0, weights, 1), jnp.inf)


def _minimum(weights: ByUser, rates: ByUser) -> Number:
    return jnp.where(weights.any(), _ratios(weights, rates).min(), 0 * rates.sum())


def log_of_soft_minimum(weights: ByUser, rates: ByUser, sharpness: Number | float) -> Number:
    """A smooth stand-in for the logarithm of min_k R_k / w_k."""
    served = weights > 0
    logs = jnp.log(jnp.where(served, rates, 1) / jnp.where(served, weights, 1))
    return -jax.nn.logsumexp(-sharpness * logs, where=served) / sharpness


def _minimum_slopes(weights: ByUser, rates: ByUser, multipliers: ByUser | None) -> ByUser:
    if multipliers is None:
        worst = _ratios(weights, rates).argmin()
        multipliers = jnp.zeros_like(weights).at[worst].set(1)
    multipliers /= multipliers.max()  # or the products below could underflow
    total = (multipliers * weights).sum()
    return jnp.where((weights > 0) & (total > 0), multipliers / total, 0)


WEIGHTED_SUM = Utility(
    name="sum",
    summary="The weighted sum of the rates. It may leave users silent.",
    equivalent_rate=lambda weights, rates: (weights * rates).sum(),
    weight_degree=1,
    slopes=lambda weights, rates, multipliers: weights,
    weight_slopes=lambda weights, rates, slopes: rates,
    log_form=None,
    measure="cell_rate",
)
_PROPORTIONAL_FAIR = Utility(
    name="log",
    summary="The weighted sum of the rates' logarithms: proportional fairness.",
    equivalent_rate=_geometric_mean,
    weight_degree=0,
    objective=lambda weights, mean: weights.sum() * jnp.log(mean),
    from_objective=_mean_from_logarithms,
    slopes=_log_slopes,
    weight_slopes=lambda weights, rates, slopes: jnp.where(weights > 0, jnp.log(rates), 0),
    log_form=lambda weights: LogForm(weights / _total(weights), 0.0),
    measure="geomean",
)
_MAX_MIN = Utility(
    name="min",
    summary="The least of the rates, each over its weight: max-min fairness.",
    equivalent_rate=_minimum,
    weight_degree=-1,
    slopes=_minimum_slopes,
    weight_slopes=lambda weights, rates, slopes: -slopes * _minimum(weights, rates),
    log_form=lambda weights: LogForm(jnp.zeros_like(weights), 1.0),
    smooth=False,
    measure="least_rate",
)
UTILITIES = Table("utility", WEIGHTED_SUM, _PROPORTIONAL_FAIR, _MAX_MIN)
