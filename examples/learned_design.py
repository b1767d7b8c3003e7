"""Train a small neural network with Optax, through `evaluate`, and compare it with `sca`.

    python examples/learned_design.py

The network sets each user's power, and how each BS shares its bits among its eigenmodes. Power
stays within its limit by construction and `fill_links` meets the capacities, so every design is
feasible, and training simply ascends the exact sum rate.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Complex, Float

import jcran

NETWORK = jcran.Network(sites=7, cooperating_sites=1, users_per_cell=2)
FRONTHAUL_MBPS, RECEIVER, WIDTH, BATCH = 40, "mmse", 32, 32

Layers = list[tuple[Float[Array, "inputs outputs"], Float[Array, " outputs"]]]


def new_layers(key: Array, inputs: int) -> Layers:
    """The last starts at zero, so an untrained network gives every input the same output."""
    first, second = jax.random.split(key)
    return [
        (jax.random.normal(first, (inputs, WIDTH)) / inputs**0.5, jnp.zeros(WIDTH)),
        (jax.random.normal(second, (WIDTH, WIDTH)) / WIDTH**0.5, jnp.zeros(WIDTH)),
        (jnp.zeros((WIDTH, 1)), jnp.zeros(1)),
    ]


def apply(layers: Layers, *inputs: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    values = jnp.stack(jnp.broadcast_arrays(*inputs), -1)
    for index, (matrix, bias) in enumerate(layers):
        values = (jnp.tanh(values) if index else values) @ matrix
        values += jnp.broadcast_to(bias, values.shape)
    return values[..., 0]


def learned(
    layers: dict[str, Layers], problem: jcran.Problem
) -> tuple[Complex[Array, "K M 1"], Complex[Array, "L N N"]]:
    """The design for one drop."""
    whitener = jnp.linalg.inv(jnp.linalg.cholesky(problem.noise))
    channel = whitener[:, None] @ problem.channel
    _, directions = jnp.linalg.eigh(jnp.einsum("lkna,lknb->kab", channel.conj(), channel))
    at_full_power = jnp.sqrt(problem.power)[:, None, None] * directions[..., -1:]
    signal = jnp.einsum("lknm,km->lnk", channel, at_full_power[..., 0])

    # A user is described by its strength, and by how clear of the other users it is.
    columns = signal.reshape(-1, signal.shape[-1])
    gram = columns.conj().T @ columns
    strength = jnp.log10(jnp.diag(gram).real)
    clearance = -jnp.log10(jnp.diag(jnp.linalg.inv(jnp.eye(len(gram)) + gram)).real)
    seen = strength - strength.mean(), strength - strength.max(), clearance - clearance.mean()
    amplitude = jax.nn.sigmoid(3 + 4 * apply(layers["users"], *seen, strength / 3))
    beamformers = amplitude[:, None, None] * at_full_power

    sent = signal * amplitude[None, None]
    snr, modes = jnp.linalg.eigh(sent @ sent.conj().swapaxes(1, 2))
    level = jnp.log10(1 + jnp.abs(snr))
    gains = jnp.exp(4 * apply(layers["stations"], level / 3, level - level.mean(1, keepdims=True)))
    quantizers = gains[..., None] * modes.conj().swapaxes(1, 2) @ whitener
    return beamformers, jnp.asarray(jcran.fill_links(problem, beamformers, quantizers))


def train(layers: dict[str, Layers], drops: jcran.Problem, steps: int) -> dict[str, Layers]:
    optimiser = optax.adam(optax.cosine_decay_schedule(5e-3, steps))

    def loss(layers: dict[str, Layers], batch: jcran.Problem) -> Any:
        design = jax.vmap(partial(learned, layers))(batch)
        return -jcran.evaluate(batch, *design, receiver=RECEIVER).rates.sum(-1).mean()

    @jax.jit
    def step(layers: Any, state: Any, batch: jcran.Problem) -> tuple[Any, Any]:
        updates, state = optimiser.update(jax.grad(loss)(layers, batch), state)
        return optax.apply_updates(layers, updates), state

    state, rng = optimiser.init(layers), np.random.default_rng(0)
    for _ in range(steps):
        layers, state = step(layers, state, drops[rng.choice(len(drops), BATCH)])
    return layers


def main(steps: int = 2000, drops: int = 2000) -> dict[str, float]:
    """The mean sum rate before and after training, as a share of `sca`'s, on unseen drops."""
    with jax.enable_x64():
        users, stations = jax.random.split(jax.random.key(0))
        untrained = {"users": new_layers(users, 4), "stations": new_layers(stations, 2)}
        training = jcran.draw_problem(NETWORK, FRONTHAUL_MBPS, drops, seed=1)
        trained = train(untrained, training, steps)

    unseen = jcran.draw_problem(NETWORK, FRONTHAUL_MBPS, drops // 4, seed=0)
    best = jcran.solve(unseen, "sca", receiver=RECEIVER)
    print(f"sca: {best}")
    shares = {}
    for name, layers in {"untrained": untrained, "trained": trained}.items():
        solution = jcran.solve(unseen, partial(learned, layers), receiver=RECEIVER)
        shares[name] = float(solution.rates.sum() / best.rates.sum())
        print(f"{name}: {solution}, {shares[name]:.1%} of sca")
    return shares


if __name__ == "__main__":
    main()
