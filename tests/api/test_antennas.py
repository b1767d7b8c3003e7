"""BSs with different numbers of antennas."""

import dataclasses

import numpy as np
import oracle
import pytest
from kernels import slow
from numpy.testing import assert_allclose

import jcran

SHAPE, COUNTS = (3, 4, 3, 1), np.array([1, 3, 2])


def padded(seed, antennas, capacity=6.0):
    """The absent antennas hold channels and correlated noise, which must count for nothing."""
    return jcran.Problem(
        **oracle.arguments(seed, SHAPE, 15) | {"capacity": capacity}, antennas=antennas
    )


def trimmed(problem):
    arrays = {"channel": problem.channel[..., :2, :], "noise": problem.noise[..., :2, :2]}
    return dataclasses.replace(problem, antennas=None, **arrays)


@pytest.mark.parametrize(
    "options",
    [
        {"quantizer": "bfp", "method": "separate"},
        {"method": "fixed_power"},
        slow({}),
        slow({"compression": "wyner_ziv", "decompression_order": [2, 0, 1]}),
        slow({"quantizer": "lloyd_max"}),
        slow({"quantizer": "entropy_coded", "transform": "per_antenna"}),
        slow({"max_dimensions": 1, "utility": "min", "receiver": "mmse"}),
        slow({"method": "lbfgs"}),
    ],
    ids=str,
)
def test_absent_antennas_are_as_if_they_were_not_there(options):
    capacity = np.array([[17.0] * 3, [np.inf, 26, 0]])
    problem, options = padded(0, 2, capacity), options | {"effort": 0}
    found, expected = (jcran.solve(each, **options) for each in (problem, trimmed(problem)))
    assert_allclose(found.objective, expected.objective, rtol=2e-3)
    assert_allclose(found.fronthaul[0], expected.fronthaul[0], atol=1e-4)
    mixed = padded(1, COUNTS, capacity)
    found = jcran.solve(mixed, **options)
    assert (
        not found.status.any()
        and not (found.quantizers * (np.arange(3) >= COUNTS[:, None, None])).any()
    )
    keys = {key: options[key] for key in options.keys() - {"method", "effort"}}
    scored = jcran.evaluate(mixed, found.beamformers, found.quantizers, **keys)
    assert scored.feasible.all()
    assert_allclose(scored.rates, found.rates, atol=1e-6)


def test_a_design_is_filled_and_scored_on_the_present_antennas_alone():
    problem = padded(2, 2)
    beamformers = np.sqrt(problem.power)[:, None, None]
    filled = jcran.fill_links(problem, beamformers)
    own = jcran.fill_links(trimmed(problem), beamformers)
    assert_allclose(filled, np.pad(own, [(0, 0), (0, 1), (0, 1)]), atol=1e-9)
    expected = jcran.evaluate(trimmed(problem), beamformers, own)
    found = jcran.evaluate(problem, beamformers, filled + np.diag([0, 0, 5]))
    assert_allclose([*found.rates, *found.fronthaul], [*expected.rates, 6, 6, 6])
    for wrong in (0, 4, 1.5, [1, 2]):
        with pytest.raises(ValueError, match="antennas must"):
            padded(0, wrong)


def test_a_sites_file_gives_each_site_its_antennas_and_only_those_hear_the_pilots(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("name,x,y,Rx antennas\na,0,0,1\nb,300,0,2T3R\nc,0,300,\n")
    keys = dict(sectors=1, users_per_cell=1, user_antennas=1, pilot_length=2, sites_file=path)
    network = jcran.Network(fading="local_scattering", **keys)
    problem = jcran.draw_problem(network, 60, drops=1)[0]
    assert problem.antennas.tolist() == [1, 3, 2]
    assert (problem.channel != 0).all((1, 3)).sum(1).tolist() == [1, 3, 2]
    everywhere = dataclasses.replace(network, columns={"antennas": "none"}, bs_antennas=3)
    errors = [
        each.channel_error[..., 0, 0].real
        for each in (problem, jcran.draw_problem(everywhere, 60, 1)[0])
    ]
    assert_allclose(errors[0][1], errors[1][1])
    assert (errors[0][0] > errors[1][0]).all()
    path.write_text("name,x,y,antennas\na,0,0,1\nb,300,0,2.5\n")
    with pytest.raises(ValueError, match="line 3: the antennas must be a whole number"):
        jcran.draw_problem(network, 60, drops=1)
