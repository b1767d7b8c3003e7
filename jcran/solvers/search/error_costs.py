"""What a user's estimation error costs at a design, for each unit of its power.

The filters are held, so these are exact at the margin. An exchange takes each inside a logarithm,
as it would be for an error that the filter cannot avoid.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Complex, Float

from jcran.compute import linalg
from jcran.model import noise
from jcran.model.forwarding import Forwarded
from jcran.model.receivers.receiver import Reception


class ErrorCosts(NamedTuple):
    """
    Attributes:
        power: Each user's now.
        rates: In the rate of each user of the working set.
        loads: In each link's load.
        own: Over the rest of its noise, if the user took each place in the working set.
    """

    power: Float[Array, " K"]
    rates: Float[Array, "W K"]
    loads: Float[Array, "L K"] | None
    own: Float[Array, "W K"]


def error_costs(
    error: Float[Array, "L N N K"],
    beamformers: Complex[Array, "K M d"],
    forwarded: Forwarded,
    reception: Reception,
    link_whitener: Array | None,
    filters: Complex[Array, "LN M K"],
    sinr: Float[Array, " K"],
    freed: Float[Array, "W K"],
) -> ErrorCosts:
    """A newcomer's `filters` reach `sinr`. The filter of a user who leaves adds `freed` to that."""
    assert forwarded.gain is not None
    error = noise.error_after(forwarded.gain, linalg.unpack(error, (1, 2)))
    rates = noise.error_in_rates(error, reception.filters)
    filters = filters.reshape(*error.shape[:2], *filters.shape[1:])
    gains = linalg.pack(linalg.contract("lpmk,lqmk->lpqk", filters, filters.conj()))
    passed = jnp.maximum((gains * error).sum((0, 1, 2)), 0)[None] + rates * freed
    return ErrorCosts(
        linalg.squared(beamformers).sum((1, 2)),
        rates,
        None if link_whitener is None else noise.error_in_loads(error, link_whitener),
        passed / (sinr[None] + freed + jnp.finfo(sinr.dtype).tiny),
    )
