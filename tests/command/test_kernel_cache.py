import dataclasses
import sys
from pathlib import Path
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import toy_methods
import xarray as xr
from helpers import NETWORK, TINY, spawn

import jcran
from jcran.command import kernel_cache

pytestmark = pytest.mark.usefixtures("in_tmp_path")


@pytest.fixture
def cache_at():
    before = jax.config.jax_compilation_cache_dir
    yield lambda place: jax.config.update("jax_compilation_cache_dir", place)
    jax.config.update("jax_compilation_cache_dir", before)


def compile_afresh(enabled, typed_in):
    with kernel_cache.using(enabled, typed_in):
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        assert jax.jit(lambda x: jnp.square(x))(np.float32(3)).item() == 9


def test_a_truncated_entry_is_replaced(tmp_path, cache_at):
    cache_at("kernels")
    compile_afresh(True, tmp_path / "typed")
    entries = list(tmp_path.glob("typed/kernels/*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:40])
    compile_afresh(True, tmp_path / "typed")
    assert entries and all(entry.stat().st_size > 40 for entry in entries)


def test_a_cache_that_is_off_is_not_used_even_if_it_has_a_folder(tmp_path, cache_at):
    cache_at(str(tmp_path))
    compile_afresh(False, tmp_path)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("supported", [True, False])
def test_a_bucket_is_left_to_jax(tmp_path, cache_at, monkeypatch, supported):
    """Nothing is compiled, so nothing is contacted."""
    monkeypatch.setitem(sys.modules, "etils.epath", ModuleType("epath") if supported else None)
    cache_at("gs://bucket/kernels")
    with kernel_cache.using(True, tmp_path) as warnings:
        assert jax.config.jax_compilation_cache_dir == (
            "gs://bucket/kernels" if supported else None
        )
    assert ["etils" in text for text in warnings] == [True] * (not supported)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
def test_a_second_run_traces_nothing_and_gives_the_rates_of_python(tmp_path):
    env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "kernels")}
    spawn(tmp_path, *TINY, "hydra.run.dir=first", env=env)
    entries = {path: path.stat().st_mtime_ns for path in tmp_path.glob("kernels/*-traced")}
    spawn(tmp_path, *TINY, "hydra.run.dir=second", "seed=3", "fronthaul_mbps=90", env=env)
    assert max(path.stat().st_size for path in entries) > 50_000  # so the solver is among them
    assert entries == {path: path.stat().st_mtime_ns for path in tmp_path.glob("kernels/*-traced")}
    spawn(tmp_path, *TINY, "hydra.run.dir=third", "scenario.site_spacing_m=900", env=env)
    for name, network, keys in [
        ("second", NETWORK, {"fronthaul_mbps": 90, "seed": 3}),
        ("third", dataclasses.replace(NETWORK, site_spacing_m=900), {"fronthaul_mbps": 60}),
    ]:
        expected = jcran.simulate(jcran.Study(network, drops=6, **keys)).rate_mbps
        with xr.open_dataset(tmp_path / name / "results.nc") as results:
            np.testing.assert_array_equal(results.rate_mbps, expected)


@pytest.mark.slow
def test_an_edit_of_a_users_method_takes_effect_despite_the_cache(tmp_path):
    source, rates = Path(toy_methods.__file__).read_text(), []
    env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "kernels")}
    for share in ("1.0", "0.01"):
        (tmp_path / "ideas.py").write_text(source.replace("share=1.0", f"share={share}"))
        spawn(
            tmp_path, *TINY, "method=ideas.first_antenna_in_jax", f"hydra.run.dir={share}", env=env
        )
        rates.append(jcran.load_results(tmp_path / share).rate_mbps.mean())
    assert rates[0] > 1.1 * rates[1]
