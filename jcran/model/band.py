"""A wideband problem: flat subbands that share each user's power and each link's capacity.

With p_fk, c_fl and R_fk the power, load and rate in subband f, the limits and the utility apply to
their means over f. Given the multipliers of those limits, the subbands decouple. So a solver runs
its flat code on `each` subband, and only sums over the band in between.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jcran.base.schema import pytree
from jcran.compute.compiler import map_drops, on_cpu
from jcran.model.compressions import least_load
from jcran.model.whitened import Design, Whitened


def map_subbands(function: Callable[..., Any], *by_subband: Any) -> Any:
    """`function` over the first axis of its arguments: in turn on a CPU, and else all at once."""
    return map_drops(lambda own, _: function(*own), by_subband, None, vectorise=not on_cpu())


@pytree
class Band(Whitened):
    """The arrays of the channel, the noise and the quantizers have a first axis F.

    The weights, the clusters and the `Capacities` are those of the whole band.

    Attributes:
        ceilings: `Capacities.ceiling` in each subband.
        allotment: The load in nats that each subband takes for its links' capacity.
    """

    ceilings: Float[Array, "F L"]
    allotment: Float[Array, "F L"]

    def each(self, function: Callable[..., Any], *by_subband: Any) -> Any:
        shared = {field.name: getattr(self, field.name) for field in dataclasses.fields(Whitened)}

        def on_subband(own: tuple, *arrays: Any) -> Any:
            channel, noise, fronthaul, ceiling, links = own
            capacities = self.fronthaul.capacities._replace(links=links, ceiling=ceiling)
            fronthaul = dataclasses.replace(fronthaul, capacities=capacities)
            flat = Whitened(**shared | dict(channel=channel, noise=noise, fronthaul=fronthaul))
            return function(flat, *arrays)

        quantizers = dataclasses.replace(self.fronthaul, capacities=None)  # type: ignore[arg-type]
        own = self.channel, self.noise, quantizers, self.ceilings, self.allotment
        return map_subbands(on_subband, own, *by_subband)

    def mean(self, by_subband: Float[Array, "F n"]) -> Float[Array, " n"]:
        return by_subband.mean(0)

    def allotted(self, design: Design, decorrelated: bool = True) -> "Band":
        """Scale the design's loads on each link by the one factor that fills it."""
        if not self.fronthaul.limits_loads:
            return self
        loads = self.each(
            lambda flat, own: flat.fronthaul.loads(flat, flat.forward(own, decorrelated)), design
        )
        least = least_load(loads)
        loads = jnp.maximum(loads, least)
        factor = (self.fronthaul.capacities.links - least) / loads.mean(0)
        allotment = jnp.minimum(least + factor[None] * loads, self.ceilings)
        return dataclasses.replace(self, allotment=allotment)

    def link_prices(
        self, prices: Float[Array, "F L"], loads: Float[Array, "F L"]
    ) -> Float[Array, " L"]:
        """A further nat is `allotted` as the loads are. A dead link's first goes to the dearest."""
        loads = jnp.maximum(loads, least_load(loads))
        shared = (prices * loads).sum(0) / loads.sum(0)
        return jnp.where(self.fronthaul.capacities.dead, prices.max(0), shared)
