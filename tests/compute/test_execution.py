"""Calls of several drops, on several threads."""

import jax
import numpy as np
import pytest

from jcran.compute import compiler, execution


def affine(drop, shared):
    return 2 * drop + shared


@pytest.mark.parametrize("threads", ["1", "3"])
def test_any_batch_comes_back_in_order_from_one_compilation(threads, monkeypatch):
    monkeypatch.setenv("JCRAN_THREADS", threads)
    execution.run_batch(affine, np.zeros(1), 1.0, True)
    monkeypatch.setattr(compiler, "_compile", None)
    for count in (1, 7, 64, 65, 1001):
        drops = np.arange(count, dtype=float)
        assert (execution.run_batch(affine, drops, 1.0, True) == 2 * drops + 1).all()


@pytest.mark.parametrize("failing", [0, 3])
def test_an_error_on_any_thread_is_raised(failing, monkeypatch):
    monkeypatch.setenv("JCRAN_THREADS", "3")

    def work(item):
        return 1 / (item - failing)

    with pytest.raises(ZeroDivisionError):
        execution._on_threads(work, list(range(50)))


def test_a_kernel_may_have_a_barrier_in_a_tiny_loop():
    def doubled(drop, times):
        return jax.lax.fori_loop(0, times, lambda _, x: jax.lax.optimization_barrier(x) * 2, drop)

    assert execution.run_batch(doubled, np.ones(2), 3, True).tolist() == [8, 8]
