"""Methods as a user would write them, outside the package."""

import jax.numpy as jnp
import numpy as np

import jcran


def first_antenna(problem, compression, share=1.0):
    assert type(problem.channel) is np.ndarray and problem.batch_shape == ()
    beamformers = np.sqrt(share * problem.power)[:, None, None] * np.eye(2, 1)[None]
    return beamformers, jcran.fill_links(problem, beamformers, None, compression)


def first_antenna_in_jax(problem, compression, share=1.0):
    beamformers = (
        jnp.zeros(problem.design_shapes[0]).at[:, 0, 0].set(jnp.sqrt(share * problem.power))
    )
    return beamformers, jcran.fill_links(problem, beamformers, None, compression)


def every_antenna(problem):
    """Full power, spread over the antennas. On links that do not interfere, it is optimal."""
    shape = problem.design_shapes[0]
    beamformers = jnp.broadcast_to(jnp.sqrt(problem.power / shape[-2])[:, None, None], shape)
    return beamformers, jcran.fill_links(problem, beamformers)


def heaviest_user(problem):
    """It serves one user, so its results show the weights that it was given."""
    beamformers, _ = first_antenna(problem, "single_user")
    beamformers = (
        beamformers * (np.arange(len(beamformers)) == problem.weights.argmax())[:, None, None]
    )
    return beamformers, jcran.fill_links(problem, beamformers)


def overloading(problem):
    beamformers, quantizers = first_antenna(problem, "single_user")
    return beamformers, 2 * quantizers


def broken(problem):
    return 1 / 0


def matched_filter(problem):
    """For the downlink: towards each user's first antenna."""
    return jcran.downlink.fill_links(problem, jnp.asarray(problem.channel[..., :1]))
