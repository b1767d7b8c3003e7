"""Every Python example runs, and every documented command and config key exists."""

import dataclasses
import doctest
import re
import shlex
from pathlib import Path

import hydra
import matplotlib.pyplot as plt
import numpy as np
import oracle
import pytest
import xarray as xr
from helpers import run
from kernels import slow
from omegaconf import OmegaConf

import jcran
from jcran.command import config
from jcran.methods import METHODS
from jcran.network import layout

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def executed(page):
    names = {}
    try:
        for block in blocks(page, "python"):
            exec(block, names)
    finally:
        plt.close("all")
    return names


LONG_PAGES = (
    "cell-free",
    "downlink",
    "estimation",
    "fairness",
    "own-algorithms",
    "planning",
    "python",
    "quantizers",
    "tutorial",
)


@pytest.mark.parametrize(
    "page",
    [
        slow(page) if page.stem in LONG_PAGES else page
        for page in PAGES
        if blocks(page, "python") and page.stem != "contributing"
    ],
    ids=lambda page: page.name,
)
def test_python_examples_run_and_no_drop_fails(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    values = executed(page).values()
    solved = [
        each
        for each in values
        if isinstance(each, jcran.Solution | jcran.downlink.Solution | jcran.Schedule | xr.Dataset)
    ]
    assert solved or "assert " in "".join(blocks(page, "python"))
    assert not any((each.status == jcran.Status.FAILED).any() for each in solved)
    assert not re.search(r"\bnan\b", capsys.readouterr().out)


def test_the_contributors_method_passes_its_own_test(monkeypatch):
    names = executed(ROOT / "docs/contributing.md")
    monkeypatch.setitem(METHODS, "full_power", names["METHOD"])
    names["test_full_power_uses_all_power_and_all_capacity"]()


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"\.\. auto\w+:: (\w+)", (ROOT / "docs/api.md").read_text(encoding="utf-8"))
    assert sorted({*listed, "downlink"}) == sorted(
        {*jcran.__all__, *jcran.downlink.__all__, "jcran"}
    )


def test_the_documented_defaults_are_those_of_a_bare_command():
    with hydra.initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        bare = hydra.compose("config")
    # A scheduler's keys have their defaults in its own file.
    others = [{"scheduler": OmegaConf.load(path)} for path in (ROOT / "conf/scheduler").iterdir()]
    bare = OmegaConf.merge(*others, OmegaConf.to_container(bare))
    text = (ROOT / "docs/configuration.md").read_text(encoding="utf-8")
    compared = 0
    for under, table in re.findall(
        r"\| Key(?: under `(\S+)`)? \| Default \|.*\n.*\n((?:\|.*\n)+)", text
    ):
        for row in table.replace("`", "").splitlines():
            keys, cell = (each.strip() for each in row.split("|")[1:3])
            values = OmegaConf.to_container(OmegaConf.create(f"[{cell}]"))
            for key, value in zip(keys.split(", "), values, strict=False):
                true = OmegaConf.select(bare, under + key, default="no such key")
                # What a null stands for is said in words.
                assert value == true or (true is None and re.search(r"[a-z] \w", cell)), row
                compared += 1
    assert compared > 50


@pytest.mark.parametrize(
    "function",
    [
        jcran.solve,
        jcran.evaluate,
        jcran.fill_links,
        *map(slow, (jcran.measure, jcran.schedule, jcran.least_fronthaul)),
    ],
)
def test_docstring_examples_run(function):
    (examples,) = doctest.DocTestFinder().find(function)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted and not outcome.failed


def commands(pages, skipped):
    lines = [
        line
        for page in pages
        for block in blocks(page, "bash")
        for line in block.replace("\\\n", "").splitlines()
    ]
    return sorted(
        {line for line in lines if line.startswith("jcran ") and not re.search(skipped, line)}
    )


@pytest.mark.parametrize("command", commands(PAGES, r" -m| --|scenario=file|sites_file"))
def test_documented_commands_make_valid_plans(command):
    with hydra.initialize_config_dir(str(ROOT / "conf"), version_base="1.3"):
        values = OmegaConf.to_container(
            hydra.compose("config", shlex.split(command, comments=True)[1:])
        )
    assert config.make_plans(values, config.read_settings(values))


GUIDES = [ROOT / "docs/configuration.md", ROOT / "docs/channel-files.md"]


@pytest.mark.slow
@pytest.mark.parametrize("command", commands(GUIDES, r" --"))
def test_the_commands_of_the_guides_run_at_a_small_size(command, tmp_path):
    np.save(tmp_path / "h.npy", 1e-5 * oracle.gaussian(np.random.default_rng(0), 3, 2, 6, 2, 1, 2))
    small = ["drops=2", "hydra.run.dir=run"]
    if "scenario=file" not in command:
        sites = 7 if "multi_cluster" in command else 1
        small += ["scenario.sites=7", f"scenario.cooperating_sites={sites}"]
        small += ["scenario.users_per_cell=2"]
    run(tmp_path, *shlex.split(command, comments=True)[1:], *small, figures=True)
    results = jcran.load_results(tmp_path / "run")
    assert (results.rate_mbps.sum("user") > 0).all() and (tmp_path / "run/cdf.png").exists()


@pytest.mark.slow
def test_the_example_experiment_runs(tmp_path):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment/my_study.yaml").write_text(
        blocks(ROOT / "docs/configuration.md", "yaml")[0]
    )
    run(tmp_path, "--config-dir", ".", "experiment=my_study", "drops=2", "hydra.run.dir=run")
    assert jcran.load_results(tmp_path / "run").sizes["scheme"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("command", commands([ROOT / "docs/sites.md"], r" --"))
def test_the_example_sites_run(command, tmp_path):
    (tmp_path / "sites.csv").write_text(blocks(ROOT / "docs/sites.md", "csv")[0])
    small = ["drops=2", "scenario.sectors=1", "solver.effort=0", "hydra.run.dir=run"]
    run(tmp_path, *shlex.split(command, comments=True)[1:], *small)
    assert jcran.load_results(tmp_path / "run").site.values[-1] == "Harbour"


def test_every_key_and_public_name_is_documented():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    records = (
        jcran.Study,
        jcran.Scheme,
        jcran.Scheduler,
        jcran.Solver,
        jcran.Network,
        jcran.CellFree,
        jcran.FileScenario,
        config.Settings,
    )
    names = [
        field.name for record in records for field in dataclasses.fields(record)
    ] + jcran.__all__
    assert [name for name in names if not re.search(rf"[`.]{name}\b", text)] == []


def test_no_example_counts_a_failed_drop_as_zero():
    text = " ".join(block for page in PAGES for block in blocks(page, "python"))
    sums = re.findall(r"rate_mbps\.sum\(.*?\)", text)
    assert sums and all("skipna=False" in each for each in sums)


def test_the_order_that_ncread_gives_is_the_stored_one_reversed():
    with xr.open_dataset(ROOT / "tests/simulation/format_1.nc") as results:
        order = ", ".join(reversed(results.rate_mbps.dims))
    assert f"as `{order}`" in (ROOT / "docs/results.md").read_text(encoding="utf-8")


def test_the_sectors_point_where_the_assumptions_say():
    angles = np.rad2deg(layout.place(jcran.Network()).boresight_rad[:3])
    sentence = "point at {:.0f}°, {:.0f}° and {:.0f}°".format(*angles)
    assert sentence in (ROOT / "docs/method.md").read_text(encoding="utf-8")
