"""Single runs of the command."""

import json
import signal
from unittest import mock

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
import scipy.io
import toy_methods
import xarray as xr
from helpers import CLOSED_FORM, NETWORK, TINY, run, snapshot, spawn, started, wait_for
from numpy.testing import assert_allclose

import jcran
from jcran.command import job

HERE = "hydra.run.dir=run"


def expected_rates(drops, method="sca"):
    return jcran.simulate(jcran.Study(NETWORK, jcran.Scheme(method), 60, drops=drops)).rate_mbps


def test_a_run_prints_a_table_and_writes_its_files(tmp_path):
    done = spawn(
        tmp_path,
        *TINY,
        "drops=6.0",
        "fronthaul_mbps=[6e1,120]",
        "export=[csv,mat]",
        "save_designs=true",
        env={"JCRAN_THREADS": "3"},
    )
    (directory,) = (tmp_path / "outputs").iterdir()
    assert str(directory) in done.stdout and "0/6" in done.stdout
    assert "Compiling kernels" in done.stdout and "compiling sca/single_user/sic" in done.stderr
    assert "warning" not in done.stdout
    assert "Computing in float64 on the CPU, with 3 threads." in done.stdout
    assert all("case" in line for line in done.stderr.splitlines() if line.strip())
    with xr.open_dataset(directory / "results.nc") as results:
        rates = results.rate_mbps.load()
        assert results.attrs["format_version"] == 1 and "jax" in json.loads(
            results.attrs["versions"]
        )
        assert json.loads(results.attrs["config"])["scenario"]["sites"] == 7
    assert_allclose(rates[:, :1], expected_rates(6), atol=1e-6)
    assert_allclose(
        pd.read_csv(directory / "summary.csv").cell_rate_mbps, rates.sum("user").mean("drop")[0] / 3
    )
    assert_allclose(pd.read_csv(directory / "rates.csv").rate_mbps, rates.values.ravel())
    matlab = scipy.io.loadmat(directory / "results.mat")
    assert_allclose(matlab["rate_mbps"], rates)
    assert np.iscomplexobj(matlab["beamformers"])
    assert (directory / "cdf.pdf").read_bytes().startswith(b"%PDF")

    picture = (directory / "cdf.png").read_bytes()
    (directory / "cdf.png").unlink()
    run(tmp_path, f"redraw='{directory}'", figures=True)
    assert (directory / "cdf.png").read_bytes() == picture
    assert len(list((tmp_path / "outputs").iterdir())) == 1


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["dorps=3"], "unknown key dorps. Did you mean drops?"),
        (["scenario.power=3"], "power_dbm"),
        (
            ["+solver.steps=3"],
            "valid keys here are effort, greedy_start, history, max_iterations, rho, tolerance",
        ),
        (["experiment=nope"], "paper_quick"),
        (["receiver=zf"], "receiver must be one of mmse, sic"),
        (["drops=many"], "drops must be a number"),
        (["drops=[1"], "drops=[1"),
        (["scenario=file", "scenario.path=absent.npy"], "absent.npy"),
        (["scenario=file", "scenario.path=nan.npy"], "[1, 0, 0, 0, 0]"),
        (["hydra.run.dir=nan.npy/run"], "nan.npy/run: Not a directory"),
        (["redraw=nowhere"], "nowhere does not exist"),
        (["redraw=nan.npy"], "must name a run's directory or its results.nc"),
        (["scenario.path=nan.npy"], "scenario.path needs scenario=file"),
        (["scenario.snr_db=3"], "scenario.snr_db needs scenario=file"),
        (["scenario=file", "scenario.path=nan.npy", "scenario.layout=sionna"], "scenario.layout"),
        (
            [*TINY, "scenario.picos_per_site=1", "scenario.pico_path_loss_at_1km_db=400"],
            "a cell that hardly any user joins",
        ),
    ],
)
def test_a_mistake_gets_one_message(tmp_path, arguments, message):
    np.save(tmp_path / "nan.npy", np.array([1, np.nan]).reshape(2, 1, 1, 1, 1))
    printed = run(tmp_path, *arguments, succeeds=False).stderr
    assert printed.startswith("jcran: ") and printed.count("jcran: ") == 1 and message in printed
    assert list(snapshot(tmp_path)) == [tmp_path / "nan.npy"]


@pytest.mark.slow
def test_a_mistake_shows_its_traceback_only_on_request(tmp_path):
    done = spawn(tmp_path, "streams=3", succeeds=False)
    assert done.stderr == "jcran: streams is 3, but a user has only 2 antenna(s)\n"
    with pytest.raises(AssertionError, match="Traceback"):
        spawn(tmp_path, "streams=3", succeeds=False, env={"HYDRA_FULL_ERROR": "1"})


def test_help_has_examples(tmp_path):
    text = run(tmp_path, "--help").stdout
    assert (
        "cloud radio access network" in text
        and "jcran experiment=paper" in text
        and "fronthaul_mbps:" in text
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_experiment_saved_on_windows_works(tmp_path, encoding):
    text = "# @package _global_\ndrops: 2e0\nfronthaul_mbps: 60.0\n"
    text += "scenario:\n  sites: 7.0\n  cooperating_sites: 1\n  users_per_cell: 2\n"
    (tmp_path / "mine/experiment").mkdir(parents=True)
    (tmp_path / "mine/experiment/own.yaml").write_text(text, encoding=encoding, newline="\r\n")
    run(tmp_path, HERE, "--config-dir", "mine", "experiment=own")
    assert_allclose(jcran.load_results(tmp_path / "run").rate_mbps, expected_rates(2), atol=1e-6)


def test_a_channel_file_is_described_and_its_subcarriers_are_not_independent(tmp_path):
    np.save(
        tmp_path / "h.npy",
        oracle.gaussian(np.random.default_rng(0), 3, 3, 2, 6, 2, 1, 1).repeat(4, -1).astype("c8"),
    )
    file = [
        "scenario=file",
        "scenario.path=h.npy",
        "scenario.layout=sionna",
        "receiver=sic",
        "fronthaul_mbps=60",
        CLOSED_FORM,
    ]
    assert "implausible" in run(tmp_path, *file, "drops=1").stdout
    file.append("scenario.noise_normalised=true")
    text = run(tmp_path, *file, "hydra.run.dir=all").stdout
    assert "12 drops" in text and "SNR" in text and "implausible" not in text
    run(tmp_path, *file, "scenario.subcarriers=0", "hydra.run.dir=one")
    every, one = (pd.read_csv(tmp_path / name / "summary.csv") for name in ("all", "one"))
    assert_allclose(every.cell_rate_high_mbps, one.cell_rate_high_mbps)
    assert "too few independent realisations" in run(tmp_path, *file, "drops=4").stdout


def test_a_run_survives_interruption_and_kill_and_guards_its_directory(tmp_path):
    arguments = [*TINY, "drops=400", "chunk_size=2", HERE]

    def chunks():
        return set(tmp_path.glob("run/chunks/main/0*"))

    for stop in (signal.SIGINT, signal.SIGKILL):
        enough = len(chunks()) + 2
        with started(tmp_path, *arguments) as live:
            wait_for(lambda enough=enough: len(chunks()) >= enough, live)
            if stop == signal.SIGKILL:
                live.send_signal(signal.SIGSTOP)
                assert "another run is live" in run(tmp_path, *arguments, succeeds=False).stderr
            live.send_signal(stop)
            printed = live.communicate()[0]
        assert "Traceback" not in printed
        if stop == signal.SIGINT:
            assert live.returncode == 130 and f"hydra.run.dir={tmp_path / 'run'}" in printed
    (leftover := tmp_path / "run/chunks/main/.partial-0000000399-0000000400.npz").touch()
    assert 4 <= len(chunks()) < 200
    kept = {path: path.stat().st_mtime_ns for path in chunks()}
    run(tmp_path, *arguments)
    assert not leftover.exists()
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    assert_allclose(jcran.load_results(tmp_path / "run").rate_mbps, expected_rates(400), atol=1e-6)

    before = snapshot(tmp_path / "run")
    assert tmp_path / "run/.hydra/overrides.yaml" in before
    assert "seed was 0" in run(tmp_path, *arguments, "seed=1", succeeds=False).stderr
    assert snapshot(tmp_path / "run") == before


def test_drops_are_sharded_over_devices_that_do_not_divide_them(tmp_path):
    spawn(tmp_path, *TINY, CLOSED_FORM, "drops=7", HERE, env={"JAX_NUM_CPU_DEVICES": "3"})
    results = jcran.load_results(tmp_path / "run")
    assert results.attrs["devices"] == 3
    assert_allclose(results.rate_mbps, expected_rates(7, toy_methods.every_antenna), atol=1e-6)


def test_it_names_an_accelerator_and_the_precision(tmp_path, monkeypatch):
    cards = [mock.Mock(device_kind="NVIDIA H100", memory_stats=dict)] * 2
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: cards)
    monkeypatch.setattr(job.runner, "lead", mock.MagicMock())
    monkeypatch.setattr(job, "_record", mock.Mock())
    monkeypatch.setattr(job.runner, "compute", mock.Mock(side_effect=SystemExit(1)))
    printed = run(tmp_path, *TINY, "precision=float32", succeeds=False).stdout
    assert "Computing in float32 on 2 x NVIDIA H100 (GPU)." in printed
