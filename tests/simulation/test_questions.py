"""A setting that decides the result is asked for, and one that cannot is not."""

import numpy as np
import oracle
import pytest
from helpers import NETWORK, TINY, run
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran import FileScenario, Scheme, Study
from jcran.simulation.plan import make_plan

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def with_pilots(shape=(4, 2, 3, 2, 1), **keys):
    np.save("h.npy", oracle.gaussian(np.random.default_rng(0), *shape))
    return FileScenario(path="h.npy", snr_db=20, pilot_length=3, **keys)


@pytest.mark.parametrize("clustering", ["disjoint", "disjoint_network", "user_centric"])
def test_clusters_ask_for_their_size(clustering):
    question = "cluster_size=1 .* to cluster_size=3"
    with pytest.raises(ValueError, match=question):
        jcran.simulate(Study(NETWORK, [Scheme(receiver="mmse", clustering=clustering)]))
    with pytest.raises(ValueError, match=question):
        jcran.draw_problem(NETWORK, 60, 1, clustering=clustering)
    assert "set cluster_size" in run(".", *TINY, f"clustering={clustering}", succeeds=False).stderr
    problem = jcran.draw_problem(NETWORK, 60, 1, clustering=clustering, cluster_size=1)
    assert (problem.clusters.sum(-1) == 1).all()


def test_no_size_is_asked_for_the_baseline_or_for_one_station():
    (baseline,) = make_plan(Study(NETWORK, [Scheme("baseline", clustering="disjoint")])).cases
    assert baseline.name == "baseline/sic" and baseline.as_stored()["cluster_size"] == 1
    alone = jcran.Network(sites=1, cooperating_sites=1, sectors=1)
    (scheme,) = make_plan(Study(alone, [Scheme(clustering="disjoint")])).cases
    assert scheme.name == Scheme(clustering="disjoint").name == "sca/single_user/sic/disjoint_1"


@pytest.mark.parametrize(
    "keys", [{}, {"csi": "perfect", "clustering": "dcc"}], ids=["estimates", "clusters"]
)
def test_a_files_pilots_ask_for_their_prior(keys):
    scenario, question = with_pilots(), r"scenario\.prior=drop_gain .*\.prior=file_covariance"
    with pytest.raises(ValueError, match=question):
        jcran.simulate(Study(scenario, [Scheme(receiver="mmse", **keys)]))
    with pytest.raises(ValueError, match=question):
        jcran.draw_problem(scenario, 60, 1, **keys)
    typed = ["scenario=file", "scenario.path=h.npy", "scenario.pilot_length=3", "receiver=mmse"]
    typed += [f"{key}={value}" for key, value in keys.items()]
    assert "scenario.prior=drop_gain" in run(".", *typed, succeeds=False).stderr


def test_no_prior_is_asked_for_true_channels_or_where_both_agree():
    problem = jcran.draw_problem(with_pilots(), 60, None, csi="perfect")
    assert_array_equal(problem.channel, np.load("h.npy"))
    unset = jcran.draw_problem(with_pilots((1, 2, 3, 1, 1)), 60, 1)
    with pytest.warns(jcran.InputWarning, match="rests on only"):
        pooled = jcran.draw_problem(with_pilots((1, 2, 3, 1, 1), prior="file_covariance"), 60, 1)
    assert_allclose(unset.channel, pooled.channel, rtol=1e-12)
