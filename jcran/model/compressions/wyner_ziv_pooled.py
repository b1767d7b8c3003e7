"""The paper's relaxation of Wyner-Ziv coding: a BS may spend what the earlier ones left."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jcran.model.compressions import wyner_ziv
from jcran.model.compressions.compression import Capacities, least_load


def _fit_loads(loads: Float[Array, " L"], capacities: Capacities, fill: bool) -> Float[Array, " L"]:
    capacity, ceiling, _ = capacities
    excess = jnp.maximum(lax.cummax(jnp.cumsum(loads - capacity)), 0)
    loads = loads - jnp.diff(excess, prepend=jnp.zeros(1, loads.dtype))
    if fill:
        spare = lax.cummin(jnp.cumsum(capacity - loads), reverse=True)
        loads = loads + jnp.diff(spare, prepend=jnp.zeros(1, loads.dtype))
    return jnp.clip(loads, least_load(loads), ceiling)


COMPRESSION = dataclasses.replace(
    wyner_ziv.COMPRESSION,
    name="wyner_ziv_pooled",
    summary="The paper's form of Wyner-Ziv, which may overload a link and so is not achievable.",
    achievable=False,
    limited_sums=lambda loads: loads.cumsum(0),
    fit_loads=_fit_loads,
)
