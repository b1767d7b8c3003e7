"""The compiled kernels that a process keeps."""

import contextlib
import sys

import jax
import numpy as np
import pytest
from kernels import slow

from jcran.compute import compiler, execution


@pytest.fixture(autouse=True)
def none_kept(monkeypatch):
    """The kernels and memory mappings that earlier tests have left do not count."""
    monkeypatch.setattr(compiler, "_programs", {})
    monkeypatch.setattr(compiler, "mapping_limit", lambda: 10**9)


def test_programs_are_kept_until_they_are_too_many(monkeypatch):
    monkeypatch.setattr(compiler, "_MOST_KEPT", 2)
    compiled = []
    monkeypatch.setattr(compiler, "_compile", lambda key: compiled.append(key) or key)
    for key in "abacac":
        assert compiler.program_for(key, contextlib.nullcontext) == key
    assert compiled == list("abca")


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize("run", [execution.run_batch, slow(execution.run_on_host)])
def test_many_kernels_stay_within_the_limit_on_memory_mappings(monkeypatch, run):
    def mappings_after(factors):
        for factor in factors:
            assert run(scaled_by(factor), np.ones(1), None, True) == factor
        return compiler.mapping_count()

    def scaled_by(factor):
        return jax.jit(lambda drop, shared: factor * drop)

    before = mappings_after(range(2, 10))
    monkeypatch.setattr(compiler, "mapping_limit", lambda: before)
    after = mappings_after(range(10, 40))
    monkeypatch.setattr(compiler, "mapping_limit", lambda: 10**9)
    unlimited = mappings_after(range(40, 70))
    assert after - before < (unlimited - after) / 2 and unlimited - after >= 30
