"""Max-min fairness, min_k R_k / w_k."""

import jax.numpy as jnp

from jcran.model.utilities.utility import ByUser, LogForm, Number, Utility


def _ratios(weights: ByUser, rates: ByUser) -> ByUser:
    return jnp.where(weights > 0, rates / jnp.where(weights > 0, weights, 1), jnp.inf)


def _least(weights: ByUser, rates: ByUser) -> Number:
    return jnp.where(weights.any(), _ratios(weights, rates).min(), 0 * rates.sum())


def _slopes(weights: ByUser, rates: ByUser, multipliers: ByUser | None) -> ByUser:
    if multipliers is None:
        worst = _ratios(weights, rates).argmin()
        multipliers = jnp.zeros_like(weights).at[worst].set(1)
    multipliers /= multipliers.max()  # or the products below could underflow
    total = (multipliers * weights).sum()
    return jnp.where((weights > 0) & (total > 0), multipliers / total, 0)


UTILITY = Utility(
    name="min",
    summary="The least of the rates, each over its weight: max-min fairness.",
    equivalent_rate=_least,
    weight_degree=-1,
    slopes=_slopes,
    weight_slopes=lambda weights, rates, slopes: -slopes * _least(weights, rates),
    log_form=lambda weights: LogForm(jnp.zeros_like(weights), 1.0),
    smooth=False,
    measure="least_rate",
)
