"""The compiled kernels that a process keeps."""

import sys
from collections import OrderedDict
from functools import partial

import jax
import numpy as np
import pytest
from kernels import slow

from jcran.compute import execution, programs


@pytest.fixture(autouse=True)
def none_kept(monkeypatch):
    """The kernels and memory mappings that earlier tests have left do not count."""
    monkeypatch.setattr(programs, "_programs", OrderedDict())
    monkeypatch.setattr(programs, "mapping_limit", lambda: 10**9)


def test_the_kernel_unused_for_longest_is_let_go(monkeypatch):
    monkeypatch.setattr(programs, "MOST_KEPT", 2)
    compiled = []
    for key in "abacab":
        got = programs.kept_or_compiled(key, lambda key=key: compiled.append(key) or key)
        assert got == key
    assert compiled == list("abcb")


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize("run", [execution.run_batch, slow(execution.run_on_host)])
def test_many_kernels_stay_within_the_limit_on_memory_mappings(monkeypatch, run):
    def mappings_after(factors):
        for factor in factors:
            assert run(scaled, factor, np.ones(1), None, True) == factor
        return programs.mapping_count()

    @partial(jax.jit, static_argnums=0)
    def scaled(factor, drop, shared):
        return factor * drop

    before = mappings_after(range(2, 10))
    monkeypatch.setattr(programs, "mapping_limit", lambda: before)
    after = mappings_after(range(10, 40))
    monkeypatch.setattr(programs, "mapping_limit", lambda: 10**9)
    unlimited = mappings_after(range(40, 70))
    assert after - before < (unlimited - after) / 2 and unlimited - after >= 30
