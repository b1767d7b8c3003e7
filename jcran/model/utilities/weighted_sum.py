"""The weighted sum rate, sum_k w_k R_k."""

from jcran.model.utilities.utility import Utility

UTILITY = Utility(
    name="sum",
    summary="The weighted sum of the rates. It may leave users silent.",
    equivalent_rate=lambda weights, rates: (weights * rates).sum(),
    weight_degree=1,
    slopes=lambda weights, rates, multipliers: weights,
    weight_slopes=lambda weights, rates, slopes: rates,
    log_form=None,
    measure="cell_rate",
)
