"""The downlink's rates, loads and powers, for unit noise and unit power limits, in nats.

The BSs stand in the reverse of their order of compression. Then Q = G G^H for a G that is block
upper triangular, and block G_ll is the root of BS l's noise given that of the earlier BSs. With
X_l the rows of [W, G] that belong to BS l,

    power_l = Tr(X_l X_l^H)          load_l = log det(X_l X_l^H) - log det(G_ll G_ll^H)

So each BS's limits depend on its own rows alone.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from jcran.base.choices import Choice, Table
from jcran.base.schema import STATIC, pytree
from jcran.compute import linalg, roots
from jcran.compute.linalg import adjoint, contract, matmul, squared
from jcran.model.compressions import least_load
from jcran.model.fronthaul.allocation import level_for_load
from jcran.model.whitening import NATS_PER_BIT
from jcran.optimisation.utilities import Utility
from jcran.precoding.records import Problem


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Compression(Choice):
    correlated: bool = False


INDEPENDENT = Compression(
    name="independent", summary="Downlink: each BS's signal is compressed on its own."
)
COMPRESSIONS = Table(
    "compression",
    INDEPENDENT,
    Compression(
        name="multivariate",
        summary="Downlink: the BSs' quantization noises are made to cancel at the users.",
        correlated=True,
    ),
)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Model:
    compression: Compression
    utility: Utility

    def choices(self) -> dict[str, Any]:
        return {"compression": self.compression.name, "utility": self.utility.name}


class Design(NamedTuple):
    """W, and G in two parts: its lower-triangular blocks G_ll, and any blocks beside those."""

    precoders: Complex[Array, "L N Kd"]
    own_noise: Complex[Array, "L N N"]
    cross_noise: Complex[Array, "L N LN"] | None = None

    @property
    def signal(self) -> Complex[Array, "L N n"]:
        """All that a link must describe. The earlier BSs' noise counts as signal."""
        return jnp.concatenate([each for each in self[::2] if each is not None], -1)

    @property
    def power(self) -> Float[Array, " L"]:
        return sum(squared(each).sum((1, 2)) for each in self if each is not None)  # type: ignore[return-value]

    @property
    def noise_root(self) -> Complex[Array, "L N LN"]:
        own = block_diagonal(self.own_noise)
        return own if self.cross_noise is None else own + self.cross_noise

    def scaled(self, by_station: Float[Array, " L"]) -> "Design":
        return jax.tree.map(lambda each: by_station[:, None, None] * each, self)

    def loads_nats(self) -> Float[Array, " L"]:
        seen = linalg.solve_lower(self.own_noise, self.signal)
        return linalg.log_det(roots.covariance_root(seen, square_root=True))


def block_diagonal(blocks: Complex[Array, "L N N"]) -> Complex[Array, "L N LN"]:
    stations, antennas, _ = blocks.shape
    own = np.eye(stations, dtype=bool)[:, None, :, None]
    return jnp.where(own, blocks[:, :, None], 0).reshape(stations, antennas, -1)


def diagonal_blocks(rows: Complex[Array, "L N LN"]) -> Complex[Array, "L N N"]:
    stations, antennas, _ = rows.shape
    return jnp.diagonal(rows.reshape(stations, antennas, stations, antennas), 0, 0, 2).transpose(
        2, 0, 1
    )


class Reception(NamedTuple):
    """Each rate, and its WMMSE bound in X = [W, G], which is tight at the design:

        R_k >= offset_k - ||Z_k^H X - T_k||^2

    `filters` is Z. T_k is zero, but for the `targets` in the columns of user k's streams.
    """

    rates_nats: Float[Array, " K"]
    filters: Complex[Array, "L N Kd"]
    targets: Complex[Array, "K d d"]
    offset: Float[Array, " K"]


@pytree
class Whitened:
    """One drop.

    Attributes:
        channel: H^H, by user.
        live: Mask of the BSs that have power and fronthaul. The others have no channel.
        least_noise: The quantization noise that is lost in a user's noise, or else in rounding.
    """

    channel: Complex[Array, "K M L N"]
    weights: Float[Array, " K"]
    capacity_nats: Float[Array, " L"]
    live: Bool[Array, " L"]
    least_noise: Float[Array, " L"]
    streams: int = dataclasses.field(metadata=STATIC)
    utility: Utility = dataclasses.field(metadata=STATIC)

    def objective(self, rates_nats: Float[Array, " K"]) -> Float[Array, ""]:
        return self.utility.equivalent_rate(self.weights, rates_nats)

    def receive(self, design: Design) -> Reception:
        """Each user applies its MMSE filter, and treats all but its own streams as noise."""
        users, antennas, stations, _ = self.channel.shape
        rows = self.channel.reshape(users * antennas, -1)

        def heard(sent: Complex[Array, "L N n"]) -> Complex[Array, "K M n"]:
            return matmul(rows, sent.reshape(rows.shape[1], -1)).reshape(users, antennas, -1)

        if design.cross_noise is None:
            noise = contract("kmln,lnp->kmlp", self.channel, design.own_noise).reshape(
                users, antennas, -1
            )
        else:
            noise = heard(design.noise_root)
        streams = linalg.materialize(heard(design.precoders)).reshape(users, antennas, users, -1)
        own = jnp.diagonal(streams, 0, 0, 2).transpose(2, 0, 1)
        others = jnp.where(np.eye(users, dtype=bool)[:, None, :, None], 0, streams)
        others = jnp.concatenate([others.reshape(users, antennas, -1), noise], -1)
        whitener = linalg.invert_lower(roots.covariance_root(linalg.materialize(others)))
        root = roots.covariance_root(adjoint(seen := matmul(whitener, own)))
        at_user = linalg.materialize(matmul(linalg.solve_lower(root, adjoint(seen)), whitener))
        filters = contract("kdm,kmln->lnkd", at_user, self.channel).conj()
        rates = linalg.log_det(root)
        offset = rates + self.streams - squared(at_user).sum((1, 2))
        return Reception(
            rates, filters.reshape(stations, -1, users * self.streams), adjoint(root), offset
        )

    def filled(self, design: Design) -> Design:
        """The design with each BS's own noise scaled to fill its link, or down to the least."""
        least, eye = self.least_noise, linalg.identity_like(design.own_noise)
        own = roots.triangular_root(
            jnp.concatenate([design.own_noise, jnp.sqrt(least)[:, None, None] * eye], -1)
        )
        seen = linalg.materialize(linalg.solve_lower(own, design.signal))
        sqnr = squared(matmul(roots.orthogonalising_rotation(seen), seen)).sum(-1)
        sqnr += jnp.finfo(least.dtype).tiny ** 0.5
        top = sqnr.max(1)
        factor = top / level_for_load(sqnr / top[:, None], self.capacity_nats)
        factor = jnp.fmax(factor, len(eye[0]) * least / squared(own).sum((1, 2)))
        return design._replace(own_noise=jnp.sqrt(factor)[:, None, None] * own)

    def feasible(self, design: Design) -> Design:
        """Fill the links, and scale each BS down to its limit. If none is at it, all scale up."""
        power = (design := self.filled(design)).power
        return design.scaled(lax.rsqrt(jnp.maximum(power, jnp.minimum(power.max(), 1))))


class Scaling(NamedTuple):
    """What undoes the whitening. `stations` lists the caller's BSs in the whitened order."""

    stations: Int[Array, " L"]
    amplitude: Float[Array, " L"]

    def by_station(self, array: Array) -> Array:
        return array[jnp.argsort(self.stations)]

    def to_physical(
        self, design: Design, streams: int
    ) -> tuple[Complex[Array, "L K N d"], Complex[Array, "LN LN"]]:
        """W, and a root of Q."""
        design = design.scaled(self.amplitude)
        precoders, root = self.by_station(design.precoders), self.by_station(design.noise_root)
        by_user = precoders.reshape(*precoders.shape[:2], -1, streams).swapaxes(1, 2)
        return by_user, root.reshape(-1, root.shape[-1])

    def to_whitened(
        self, precoders: Complex[Array, "L K N d"], noise: Complex[Array, "LN LN"]
    ) -> Design:
        """A Q of zero is taken as the least that can be told from it."""
        stations, _, antennas, _ = precoders.shape
        rows = (self.stations[:, None] * antennas + jnp.arange(antennas)[None]).ravel()
        inverse = (1 / self.amplitude).repeat(antennas)
        noise = noise[rows][:, rows] * inverse[:, None] * inverse[None]
        noise += jnp.finfo(noise.dtype).tiny ** 0.5 * linalg.identity_like(noise)
        root = linalg.cholesky(noise[::-1, ::-1])[::-1, ::-1].reshape(stations, antennas, -1)
        return split_root(self.precoders(precoders, self.amplitude > 0), root)

    def precoders(
        self, given: Complex[Array, "L K N d"], live: Bool[Array, " L"]
    ) -> Complex[Array, "L N Kd"]:
        """The caller's W, whitened, on these BSs alone."""
        rows = given[self.stations].swapaxes(1, 2).reshape(len(given), given.shape[2], -1)
        return rows * jnp.where(live, 1 / self.amplitude, 0)[:, None, None]


def split_root(precoders: Complex[Array, "L N Kd"], root: Complex[Array, "L N LN"]) -> Design:
    """The design of a block upper-triangular G, turned to make each G_ll triangular."""
    stations, antennas, _ = root.shape
    own = roots.triangular_root(blocks := diagonal_blocks(root))
    turn = linalg.solve_lower(own, blocks).conj()
    cross = contract("rcp,cqp->rcq", root.reshape(-1, stations, antennas), turn)
    later = np.triu(np.ones((stations, stations), bool), 1).repeat(antennas, 0)[..., None]
    return Design(precoders, own, jnp.where(later, cross, 0).reshape(root.shape))


def whiten(
    problem: Problem, utility: Utility, order: Int[Array, " L"] | None
) -> tuple[Whitened, Scaling]:
    """The default order has the narrowest link first, so that wider ones can cancel its noise."""
    capacity, power, weights = map(jnp.asarray, (problem.capacity, problem.power, problem.weights))
    stations = (jnp.argsort(capacity, stable=True) if order is None else order)[::-1].astype(
        jnp.int32
    )
    capacity, power = capacity[stations] * NATS_PER_BIT, power[stations]
    live, amplitude = (capacity > least_load(capacity)) & (power > 0), jnp.sqrt(power)
    gain = amplitude[None] * lax.rsqrt(jnp.asarray(problem.noise))[:, None]
    channel = jnp.asarray(problem.channel)[stations].transpose(1, 3, 0, 2).conj()
    snr = squared(channel := channel * gain[:, None, :, None]).sum((1, 3))
    channel = linalg.materialize(jnp.where(live[None, None, :, None], channel, 0))
    least = linalg.by_precision(snr, 1e-8, 1e-4) / jnp.maximum(snr.max(0), 1)
    least = jnp.maximum(least, jnp.where(live, linalg.by_precision(snr, 1e-12, 1e-9), 0))
    ceiling = -channel.shape[3] * jnp.log(least)
    capacity = jnp.where(live, jnp.minimum(capacity, ceiling), 1)
    if utility.fair:  # A user whom no design can serve would make all designs as bad.
        weights = jnp.where(channel.any((1, 2, 3)), weights, 0)
    weights /= jnp.where(weights.any(), weights.max(), 1)
    whitened = Whitened(channel, weights, capacity, live, least, problem.streams, utility)
    return whitened, Scaling(stations, amplitude)
