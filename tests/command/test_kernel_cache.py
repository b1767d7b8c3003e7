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
from jcran.compute import exports

pytestmark = pytest.mark.usefixtures("in_tmp_path")


def generators_kept():
    """Some versions of JAX draw normal numbers with an operation that they cannot store."""
    with jax.enable_x64():
        draw = jax.jit(lambda: jax.random.normal(jax.random.key(0)))
        return int(exports._export(draw, []) is not None)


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


def test_a_second_run_traces_nothing_and_gives_the_rates_of_python(tmp_path):
    env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "kernels")}
    spawn(tmp_path, *TINY, "hydra.run.dir=first", env=env)
    entries = {path: path.stat().st_mtime_ns for path in tmp_path.glob("kernels/*-traced")}
    spawn(tmp_path, *TINY, "hydra.run.dir=second", "seed=3", "fronthaul_mbps=90", env=env)
    assert len(entries) == generators_kept() + 1  # and the scheme's
    assert entries == {path: path.stat().st_mtime_ns for path in tmp_path.glob("kernels/*-traced")}
    spawn(tmp_path, *TINY, "hydra.run.dir=third", "scenario.site_spacing_m=900", env=env)
    for name, network, keys in [
        ("second", NETWORK, {"fronthaul_mbps": 90, "seed": 3}),
        ("third", dataclasses.replace(NETWORK, site_spacing_m=900), {"fronthaul_mbps": 60}),
    ]:
        expected = jcran.simulate(jcran.Study(network, drops=6, **keys)).rate_mbps
        with xr.open_dataset(tmp_path / name / "results.nc") as results:
            np.testing.assert_array_equal(results.rate_mbps, expected)


def test_a_users_method_is_not_kept_traced_since_its_source_may_change(tmp_path):
    (tmp_path / "ideas.py").write_text(Path(toy_methods.__file__).read_text())
    env = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "kernels")}
    spawn(tmp_path, *TINY, "method=ideas.first_antenna_in_jax", env=env)
    assert len(list(tmp_path.glob("kernels/*-traced"))) == generators_kept()
