import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

from jcran.solvers.lagrangian import best_quantizers
from jcran.solvers.surrogate import Links


@pytest.mark.parametrize("coupled", [False, True], ids=["single_user", "wyner_ziv"])
def test_the_curvature_is_how_the_loads_fall_with_the_multipliers(coupled):
    rng = np.random.default_rng(0)
    roots = oracle.gaussian(rng, 6, 3, 2, 2)
    loads, own = roots @ oracle.adjoint(roots), np.arange(3)

    def at(multipliers, loads):
        links = Links(
            loads[5], None, loads[own, own], loads[:3] if coupled else None, 1.0, None, None
        )
        return best_quantizers(links, multipliers, None, (loads[3:5], jnp.ones(2)))

    multipliers = rng.uniform(0.5, 2, 5)
    with jax.enable_x64():
        slopes = jax.jit(jax.jacfwd(lambda *given: at(*given).loads))(multipliers, loads)
        curvature = jax.jit(at)(multipliers, loads).curvature
    assert_allclose(curvature, -np.asarray(slopes), atol=1e-10)
