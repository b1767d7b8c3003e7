"""What is typed: file names, relative paths, and keys that change nothing."""

import argparse
import json
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import oracle
import pytest
import xarray as xr
import yaml
from helpers import CLOSED_FORM, TINY, run

import jcran
from jcran.command import job
from jcran.simulation.results import stored_warnings

FILE = ["scenario=file", "receiver=sic", "fronthaul_mbps=60", CLOSED_FORM]


def save_channels(path, amplitude=1e-5):
    np.save(path, amplitude * oracle.gaussian(np.random.default_rng(0), 2, 3, 6, 2, 2))


def printed_warnings(text):
    return [line.removeprefix("warning: ") for line in text.splitlines() if "warning: " in line]


@pytest.mark.parametrize(
    "name",
    [
        *("H_K=3.npy", "H (1).npy", "canal_é.npy", "信道.npy", "l'essai.npy", 'a"b.npy', "~/h.npy"),
        *("a,b.npy", "[x].npy", "run#2&3.npy", "h(1)", "1e3", "[1]", r"C:\data (2)\h.npy"),
    ],
)
def test_a_file_name_arrives_as_it_was_typed(tmp_path, name):
    (tmp_path / "a,b.npy").touch()
    typed = [f"{key}={name}" for key in ("scenario.path", "redraw")]
    config = yaml.safe_load(run(tmp_path, "scenario=file", *typed, "--cfg", "job").stdout)
    assert config["scenario"]["path"] == config["redraw"] == name


@pytest.mark.parametrize(
    ("typed", "meant"), [("'a b=1.npy'", "a b=1.npy"), ("null", None), ("${name}.npy", "quick.npy")]
)
def test_hydras_own_forms_keep_their_meaning(tmp_path, typed, meant):
    text = run(tmp_path, "scenario=file", f"scenario.path={typed}", "--cfg", "job", "--resolve")
    assert yaml.safe_load(text.stdout)["scenario"]["path"] == meant


@pytest.mark.parametrize("name", ["K=3 (é)", "it's $5 (net)"])
def test_other_text_gets_the_quoting_that_works(tmp_path, name):
    advice = run(tmp_path, f"name={name}", succeeds=False).stderr.rpartition("type ")[2]
    text = run(tmp_path, *shlex.split(advice), "--cfg", "job").stdout
    assert yaml.safe_load(text)["name"] == name


def test_a_name_that_the_shell_split_gets_the_quoting_that_works(tmp_path):
    typed = ["scenario=file", "scenario.path=my", "best", "H.npy", "drops=2"]
    advice = run(tmp_path, *typed, succeeds=False).stderr.rpartition("type ")[2]
    text = run(tmp_path, "scenario=file", *shlex.split(advice), "--cfg", "job").stdout
    assert yaml.safe_load(text)["scenario"]["path"] == "my best H.npy"


@pytest.mark.parametrize("typed", ["h.npy", "drops = 3", "drops= 3", "seed=1 =3", "'my key=3'"])
def test_a_word_with_no_key_gets_no_quoting_that_cannot_work(tmp_path, typed):
    message = run(tmp_path, *shlex.split(typed), succeeds=False).stderr
    assert "is written key=value" in message and "type" not in message


def test_paths_start_where_the_command_was_typed(tmp_path):
    save_channels(tmp_path / "H (1).npy")
    save_channels(tmp_path / "K=2.npy", 2e-5)
    moved = "hydra.job.chdir=true"
    run(tmp_path, *FILE, "scenario.path=H (1).npy", "hydra.run.dir=run (é)", moved)
    (tmp_path / "run (é)/summary.csv").unlink()
    run(tmp_path, "redraw=run (é)", moved)
    assert (tmp_path / "run (é)/summary.csv").exists()
    run(tmp_path, "-m", *FILE, "scenario.path=H (1).npy,K=2.npy", "hydra.sweep.dir=sweep", moved)
    run(tmp_path, "merge=sweep", moved)
    merged = jcran.merge_sweep(tmp_path / "sweep").results
    assert merged["scenario.path"].values.tolist() == ["H (1).npy", "K=2.npy"]


def test_warnings_come_first_then_under_the_table_and_are_stored(tmp_path):
    save_channels(tmp_path / "h.npy", 1)
    arguments = [*FILE, "scenario.path=h.npy", "scenario.noise_normalised=true"]
    text = run(tmp_path, *arguments, "scenario.power_dbm=23", "hydra.run.dir=run").stdout
    before, after = map(printed_warnings, text.split("cell rate"))
    assert before == after == stored_warnings(jcran.load_results(tmp_path / "run"))
    assert len(after) == 1 and after[0].startswith("scenario.power_dbm has no effect")
    again = printed_warnings(run(tmp_path, "redraw=run", "drops=9", "export=csv").stdout)
    assert again == ["drops has no effect, because redraw only reads stored results", *after]

    text = run(tmp_path, "-m", *arguments, "scenario.power_dbm=3,13", "hydra.sweep.dir=s").stdout
    with xr.open_dataset(tmp_path / "s/sweep.nc") as merged:
        stored = json.loads(merged.attrs["warnings"])
    assert printed_warnings(text.rpartition("cell rate")[2]) == stored == after


def test_a_sweep_names_a_key_whose_values_all_gave_the_same_rates(tmp_path):
    run(tmp_path, "-m", *TINY, "split=given,equal", "seed=0,1", "hydra.sweep.dir=sweep")
    (text,) = stored_warnings(jcran.merge_sweep(tmp_path / "sweep").results)
    assert text.startswith("split has no effect on the rates")


def test_results_without_stored_warnings_are_redrawn(tmp_path):
    (tmp_path / "old").mkdir()
    shutil.copy(Path(__file__).parents[1] / "simulation/format_1.nc", tmp_path / "old/results.nc")
    assert "warning" not in run(tmp_path, "redraw=old").stdout


@pytest.fixture
def named(tmp_path, monkeypatch):
    """The keys that a command is warned about, without running it."""

    def stop(directory, plans, warnings):
        sys.exit(json.dumps(warnings))

    def keys(*arguments):
        texts = json.loads(run(tmp_path, *arguments, succeeds=False).stderr)
        return {key for text in texts for key in text.split(" ha")[0].split(" is ")[0].split(", ")}

    monkeypatch.setattr(job.runner, "lead", stop)
    return keys


@pytest.mark.parametrize(
    ("arguments", "keys"),
    [
        ("cluster_size=1 training_drops=8 solver.rho=0", None),
        ("scenario.pico_fronthaul_ratio=0.25 target_cell_rate_mbps=40", None),
        ("hydra.sweep.dir=x", None),
        ("hydra/launcher=joblib", "hydra.launcher"),
        ("+paper.claims_only=true", "paper.claims_only"),
        ("+scheduler.slots=9", "scheduler.slots"),
        ("method=baseline compression=wyner_ziv split=fixed", "compression split"),
        ("receiver=mmse schemes=[{receiver:sic}]", "receiver"),
        ("schemes=[{cluster_size:2}]", "cluster_size"),
        ("experiment=paper receiver=sic", "receiver"),
        ("experiment=paper paper.scenario.beamwidth_deg=9", "paper.scenario.beamwidth_deg"),
        ("experiment=paper scenario.beamwidth_deg=60 scheduler.slots=3 seed=1", ""),
        ("experiment=paper paper.figures=[8] scenario.sites=7", "scenario.sites"),
        ("experiment=paper paper.figures=[2] paper.cluster_sizes=[3]", "paper.cluster_sizes"),
        ("experiment=paper paper.figures=[2] fronthaul_mbps=50", "fronthaul_mbps"),
        ("experiment=planning target_cell_rate_mbps=5e7", "target_cell_rate_mbps"),
        ("experiment=planning report=standard split=equal", ""),
        ("method=[baseline,sca] compression=wyner_ziv fronthaul_shares=null", ""),
        *((f"experiment={name}", "") for name in ("quick", "paper", "paper_quick", "planning")),
        *((f"scenario={name}", "") for name in ("multi_cluster", "macro_pico")),
    ],
)
def test_typed_keys_without_effect_are_named(named, arguments, keys):
    every = {argument.partition("=")[0] for argument in arguments.split()}
    assert named(*arguments.split()) == (every if keys is None else set(keys.split()))


def test_keys_of_the_users_own_experiment_are_named(named, tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/own.yaml").write_text(
        "training_drops: 8\ntarget_cell_rate_mbps: 9\nscenario: {pico_fronthaul_ratio: 1, sites: 7}"
    )
    assert named("--config-dir", ".", "experiment=own") == {
        "training_drops",
        "target_cell_rate_mbps",
        "scenario.pico_fronthaul_ratio",
    }


@pytest.mark.parametrize("flag", ["--help", "--hydra-help"])
def test_help_texts_are_text_as_python_3_14_demands(tmp_path, monkeypatch, flag):
    def add_action(self, action):
        if action.help is not None and not isinstance(action.help, str):
            raise ValueError("badly formed help string")
        return add(self, action)

    add = argparse.ArgumentParser._add_action
    monkeypatch.setattr(argparse.ArgumentParser, "_add_action", add_action)
    assert "--hydra-help" in run(tmp_path, flag).stdout
