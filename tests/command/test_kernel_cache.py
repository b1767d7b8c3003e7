import sys
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pytest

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
