import json
import os
import shutil
import subprocess
import threading
from functools import partial

import pandas as pd
import pytest
import xarray as xr
from helpers import CLOSED_FORM, NETWORK, TINY, run, snapshot, spawn
from numpy.testing import assert_allclose

import jcran
from jcran.command import resources

HERE = "hydra.sweep.dir=sweep"


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_parallel_launchers_give_one_dataset(tmp_path, launcher):
    spawn(tmp_path, "-m", f"hydra/launcher={launcher}", *TINY, "seed=0,1", HERE)
    assert list((tmp_path / "sweep/.locks").iterdir())
    with xr.open_dataset(tmp_path / "sweep/sweep.nc") as merged:
        for seed in (0, 1):
            alone = jcran.simulate(jcran.Study(NETWORK, fronthaul_mbps=60, drops=6, seed=seed))
            assert_allclose(merged.rate_mbps.sel(seed=seed), alone.rate_mbps, atol=1e-6)


def test_a_failed_job_is_named_and_the_rest_are_kept(tmp_path):
    base = [CLOSED_FORM, *(each for each in TINY if not each.startswith("receiver"))]
    done = run(
        tmp_path,
        "-m",
        *base,
        "receiver=zf,mmse,sic",
        "scenario.power_dbm=-10,23",
        HERE,
        succeeds=False,
    )
    assert (
        "job 0 (" in done.stderr
        and "receiver=zf" in done.stderr
        and "must be one of mmse, sic" in done.stderr
    )
    merged = jcran.merge_sweep(tmp_path / "sweep")
    rates = merged.results.rate_mbps
    assert (
        len(merged.failed) == 2 and json.loads(merged.results.attrs["failed_jobs"]) == merged.failed
    )
    assert (rates.sizes["receiver"], rates.sizes["scenario.power_dbm"], rates.sizes["scheme"]) == (
        2,
        2,
        1,
    )
    assert rates.notnull().all() and (rates.sum("user").diff("scenario.power_dbm") > 0).all()
    assert pd.read_csv(tmp_path / "sweep/sweep.csv").receiver.tolist() == [
        "mmse",
        "mmse",
        "sic",
        "sic",
    ]

    before = snapshot(tmp_path / "sweep")
    assert "different sweep" in run(tmp_path, "-m", *TINY, "seed=1,2", HERE, succeeds=False).stderr
    assert snapshot(tmp_path / "sweep") == before
    (tmp_path / "sweep/sweep.csv").unlink()
    run(tmp_path, "merge=sweep", succeeds=False)
    assert (
        snapshot(tmp_path / "sweep")[tmp_path / "sweep/sweep.csv"]
        == before[tmp_path / "sweep/sweep.csv"]
    )


def test_a_job_that_never_started_is_counted(tmp_path):
    run(tmp_path, "-m", *TINY, "seed=range(3)", HERE)
    assert jcran.merge_sweep(tmp_path / "sweep").failed == {}
    shutil.rmtree(tmp_path / "sweep/2")
    assert "1 of the 3 jobs never started" in run(tmp_path, "merge=sweep", succeeds=False).stderr


def test_jobs_of_different_sizes_leave_marked_gaps(tmp_path):
    run(tmp_path, "-m", *TINY[:-1], "drops=1,2", "save_designs=true", HERE)
    with xr.open_dataset(tmp_path / "sweep/sweep.nc") as merged:
        gap, filled = (merged.sel({"drops": drops, "drop": 1}) for drops in (1, 2))
        assert gap.rate_mbps.isnull().all() and filled.rate_mbps.notnull().all()
        for name in ("status", "realisation", "scheduled", "decoding_order"):
            assert (gap[name] == -1).all() and (filled[name] >= 0).all()


def test_a_job_without_a_utility_merges_with_newer_ones_under_the_same_names(tmp_path):
    base = [CLOSED_FORM, *(each for each in TINY if not each.startswith("receiver"))]
    run(tmp_path, "-m", *base, "receiver=mmse,sic", HERE)
    expected = jcran.merge_sweep(tmp_path / "sweep")
    older = jcran.load_results(tmp_path / "sweep/0").drop_vars("utility")
    older.attrs.pop("scheduler", None)
    older.to_netcdf(tmp_path / "sweep/0/results.nc", engine="h5netcdf")
    run(tmp_path, "merge=sweep")
    merged = jcran.merge_sweep(tmp_path / "sweep")
    assert merged.results.scheme.values.tolist() == [
        "toy_methods.every_antenna/single_user/none/1/given"
    ]
    xr.testing.assert_equal(merged.results, expected.results)
    pd.testing.assert_frame_equal(merged.summary, expected.summary)


def test_a_sweep_over_utilities_lines_up_and_leads_with_each_jobs_measure(tmp_path):
    text = run(tmp_path, "-m", *TINY, CLOSED_FORM, "utility=sum,log", HERE).stdout
    assert "\nThe sum rate\n" in text and "\nThe geometric mean" in text
    merged = jcran.merge_sweep(tmp_path / "sweep")
    assert (merged.results.sizes["utility"], merged.results.sizes["scheme"]) == (2, 1)
    by_utility = merged.summary.set_index("utility")
    assert by_utility.geomean_mbps["log"] > by_utility.geomean_mbps["sum"]


def test_the_slurm_config_composes(tmp_path):
    text = run(tmp_path, "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher").stdout
    assert "SlurmLauncher" in text and "cpus_per_task: 4" in text


def test_jobs_take_a_gpu_each_and_wait_when_none_is_free(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setattr(resources, "visible_gpus", lambda: ["0", "1"])
    placed = threading.Event()

    def third():
        with resources.exclusive_device(tmp_path):
            placed.set()

    with (
        resources.exclusive_device(tmp_path) as first,
        resources.exclusive_device(tmp_path) as second,
    ):
        assert (first, second) == ("gpu-0", "gpu-1")
        assert (os.environ["CUDA_VISIBLE_DEVICES"], os.environ["JCRAN_THREADS"]) == ("1", "1")
        (waiting := threading.Thread(target=third)).start()
        assert not placed.wait(0.3)
    waiting.join()
    assert placed.is_set()


@pytest.fixture
def two_cards(tmp_path):
    """The environment of a machine with two NVIDIA cards, and a function that installs CUDA JAX."""
    (tool := tmp_path / "machine/nvidia-smi").parent.mkdir()
    tool.write_text("#!/bin/sh\necho GPU-a\necho GPU-b\n")
    tool.chmod(0o755)
    environment = {"PATH": f"{tool.parent}{os.pathsep}{os.environ['PATH']}", "JAX_PLATFORMS": ""}

    def install_plugin():
        (package := tool.parent / "jax_cuda12_pjrt-1.dist-info").mkdir()
        (package / "METADATA").write_text("Name: jax-cuda12-pjrt\nVersion: 1\n")
        (package / "entry_points.txt").write_text("[jax_plugins]\nxla_cuda12 = no_cuda\n")
        (tool.parent / "no_cuda.py").write_text("def initialize(): pass\n")
        return str(tool.parent)

    return environment, install_plugin


def test_cards_count_only_if_jax_can_use_them(tmp_path, monkeypatch, two_cards):
    environment, install_plugin = two_cards
    monkeypatch.setattr(os, "environ", dict(os.environ) | environment)
    monkeypatch.setattr(resources.subprocess, "run", partial(subprocess.run, env=os.environ))
    monkeypatch.setattr(resources, "available_cores", lambda: 2)
    os.environ.pop("CUDA_VISIBLE_DEVICES", None)
    with (
        resources.exclusive_device(tmp_path) as first,
        resources.exclusive_device(tmp_path) as second,
    ):
        assert (first, second) == ("core-0", "core-1")
    monkeypatch.syspath_prepend(install_plugin())
    assert resources.visible_gpus() == ["GPU-a", "GPU-b"]
    os.environ["JAX_PLATFORMS"] = "cpu"
    assert resources.visible_gpus() == []


@pytest.mark.slow
def test_submitits_local_jobs_share_the_gpus(tmp_path, two_cards):
    environment, install_plugin = two_cards
    environment |= {"PYTHONPATH": install_plugin(), "CUDA_VISIBLE_DEVICES": "3,5"}
    arguments = ["-m", "hydra/launcher=submitit_local", *TINY, "seed=0,1", HERE]
    spawn(tmp_path, *arguments, env=environment)
    assert {lock.name for lock in (tmp_path / "sweep/.locks").iterdir()} == {"gpu-3", "gpu-5"}
