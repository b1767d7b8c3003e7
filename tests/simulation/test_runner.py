import dataclasses
import errno
import os

import numpy as np
import pytest
import xarray as xr
from helpers import NETWORK, snapshot
from numpy.testing import assert_array_equal

import jcran
from jcran import Scheduler, Scheme, Study
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.plan import make_plan
from jcran.simulation.sizing import choose_chunk_size, estimate_bytes

STUDY = Study(NETWORK, drops=7, chunk_size=2)


@pytest.fixture
def computed(monkeypatch):
    """The ranges of drops that get computed."""
    spans, compute = [], ChunkSolver.compute
    monkeypatch.setattr(
        ChunkSolver, "compute", lambda self, *span: spans.append(span) or compute(self, *span)
    )
    return spans


def test_chunk_size_does_not_change_results():
    expected = jcran.simulate(STUDY)
    for size in (1, 5, None):
        xr.testing.assert_equal(
            jcran.simulate(dataclasses.replace(STUDY, chunk_size=size)), expected
        )


def test_raising_drops_computes_only_the_new_ones(tmp_path, computed):
    jcran.simulate(dataclasses.replace(STUDY, drops=3), tmp_path)
    extended = jcran.simulate(dataclasses.replace(STUDY, chunk_size=3), tmp_path)
    assert computed == [(0, 2), (2, 3), (3, 6), (6, 7)]
    xr.testing.assert_equal(extended, jcran.simulate(STUDY))


def test_a_full_disk_loses_only_the_chunk_in_hand(tmp_path, computed, monkeypatch):
    def fill_up(stream, **arrays):
        if len(computed) < 3:
            return save(stream, **arrays)
        stream.write(b"PK half a chunk")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    save = np.savez
    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*0000000004"):
        patch.setattr(np, "savez", fill_up)
        jcran.simulate(STUDY, tmp_path)
    resumed = jcran.simulate(STUDY, tmp_path)
    assert computed[3:] == [(4, 6), (6, 7)]
    xr.testing.assert_equal(resumed, jcran.simulate(STUDY))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed was 0, and is now 1"),
        ({"scenario": dataclasses.replace(NETWORK, power_dbm=20)}, "scenario.power_dbm was 23.0"),
        ({"schemes": [Scheme(receiver="mmse")]}, "schemes was"),
        ({"drops": 3}, "already holds 7 drops"),
    ],
)
def test_another_study_is_refused_and_nothing_is_touched(tmp_path, changes, message):
    jcran.simulate(STUDY, tmp_path)
    before = snapshot(tmp_path)
    with pytest.raises(ValueError, match=message):
        jcran.simulate(dataclasses.replace(STUDY, **changes), tmp_path)
    assert snapshot(tmp_path) == before


def test_a_changed_channel_file_is_refused(tmp_path):
    study = Study(jcran.FileScenario(path=tmp_path / "h.npy", noise_normalised=True))
    np.save(tmp_path / "h.npy", np.full((2, 1, 1, 1, 1), 3j))
    rates = jcran.simulate(study, tmp_path / "run").rate_mbps
    np.testing.assert_allclose(rates.values.ravel(), [10 * np.log2(10 / (1 + 9 / 2**12))] * 2)
    np.save(tmp_path / "h.npy", np.full((2, 1, 1, 1, 1), 4j))
    with pytest.raises(ValueError, match=r"scenario\.path was a file of checksum"):
        jcran.simulate(study, tmp_path / "run")


def test_a_damaged_chunk_is_named(tmp_path):
    jcran.simulate(STUDY, tmp_path)
    chunk = sorted(tmp_path.glob("chunks/main/*"))[1]
    chunk.write_bytes(chunk.read_bytes()[:100])
    with pytest.raises(ValueError, match=chunk.name):
        jcran.simulate(STUDY, tmp_path)
    assert jcran.load_results(tmp_path).sizes["drop"] == 7


def test_chunks_shrink_as_the_problem_grows_and_stay_bounded():
    plans = [
        make_plan(Study(jcran.Network(users_per_cell=users), drops=10**5)) for users in (2, 20)
    ]
    small, large = map(choose_chunk_size, plans)
    assert 10**4 > small > large >= 1
    assert sum(estimate_bytes(plans[0], small).values()) < 1e9


def test_the_memory_estimate_covers_the_gradient_of_wyner_ziv(monkeypatch):
    monkeypatch.setenv("JCRAN_THREADS", "2")
    network = jcran.Network(users_per_cell=2, bs_antennas=32)
    study = Study(network, [Scheme("lbfgs", "wyner_ziv")], drops=2, memory_limit_gb=1.4)
    with pytest.raises(ValueError, match="memory_limit_gb"):  # its measured peak is 1.43 GB
        choose_chunk_size(make_plan(study))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"drops": 10**6, "chunk_size": 10**6, "memory_limit_gb": 2},
            r"about \d+\.\d GB .* Lower chunk_size",
        ),
        ({"drops": 10**9, "memory_limit_gb": 8}, "Lower drops"),
        ({"drops": 0}, "drops must be a whole number"),
        ({"fronthaul_mbps": [120, -1]}, "fronthaul_mbps must be at least 0"),
        ({"fronthaul_shares": [1, 2]}, "fronthaul_shares must list 3 numbers"),
        ({"precision": "half"}, "float64, float32"),
        ({"streams": 3}, "streams is 3"),
        ({"scenario": jcran.Network(sites=3)}, "cooperating_sites must be at most"),
        (
            {"scenario": jcran.Network(users_per_cell=10**4)},
            "users x user antennas must be from 1 to 65536",
        ),
        (
            {"scheduler": Scheduler("round_robin", users_per_slot=3)},
            "users_per_slot must be at most",
        ),
        ({"schemes": [Scheme(clustering="user_centric", cluster_size=2)]}, "overlapping clusters"),
        (
            {"schemes": [Scheme(clustering="disjoint", cluster_size=4)]},
            "cluster_size must be at most",
        ),
    ],
)
def test_a_bad_study_is_refused_before_it_starts(tmp_path, computed, changes, message):
    with pytest.raises(ValueError, match=message):
        jcran.simulate(dataclasses.replace(STUDY, **changes), tmp_path / "run")
    assert computed == [] and not (tmp_path / "run").exists()


def test_a_future_format_is_refused(tmp_path):
    xr.Dataset(attrs={"format_version": 2, "study": "main"}).to_netcdf(
        tmp_path / "results.nc", engine="h5netcdf"
    )
    with pytest.raises(ValueError, match="format_version is 2"):
        jcran.load_results(tmp_path)


def test_results_stored_in_format_1_open_whole():
    stored = jcran.load_results(os.path.join(os.path.dirname(__file__), "format_1.nc"))
    fresh = jcran.simulate(dataclasses.replace(STUDY, drops=2, upper_bound=True, save_designs=True))
    assert {name: v.dims for name, v in stored.variables.items()}.items() <= {
        name: v.dims for name, v in fresh.variables.items()
    }.items()
    assert_array_equal(stored.scheme, ["sca/single_user/sic"])
    xr.testing.assert_equal(stored.scheme, fresh.scheme)  # with the keys that were added since
    assert (stored.attrs["scheduler"], stored.attrs["warnings"]) == ("all", "[]")
    np.testing.assert_allclose(stored.rate_mbps.sum("user"), fresh.rate_mbps.sum("user"), rtol=1e-2)
