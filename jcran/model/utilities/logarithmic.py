"""Proportional fairness, sum_k w_k ln R_k. Its equivalent rate is the weighted geometric mean."""

import jax.numpy as jnp

from jcran.model.utilities.utility import ByUser, LogForm, Number, Utility


def _total(weights: ByUser) -> Number:
    return jnp.where(weights.any(), weights.sum(), 1)


def _geometric_mean(weights: ByUser, rates: ByUser) -> Number:
    logs = jnp.log(jnp.where(weights > 0, jnp.maximum(rates, 0), 1))
    return jnp.exp((weights * logs).sum() / _total(weights))


def _slopes(weights: ByUser, rates: ByUser, multipliers: ByUser | None) -> ByUser:
    return jnp.where(rates > 0, weights / rates, 0)


UTILITY = Utility(
    name="log",
    summary="The weighted sum of the rates' logarithms: proportional fairness.",
    equivalent_rate=_geometric_mean,
    weight_degree=0,
    objective=lambda weights, mean: weights.sum() * jnp.log(mean),
    from_objective=lambda weights, objective: jnp.exp(objective / _total(weights)),
    slopes=_slopes,
    weight_slopes=lambda weights, rates, slopes: jnp.where(weights > 0, jnp.log(rates), 0),
    log_form=lambda weights: LogForm(weights / _total(weights), 0.0),
    measure="geomean",
)
