import gc
import os
import subprocess
import sys
import tempfile
from collections import OrderedDict

import psutil
import pytest

# The suite compiles many small kernels and hardly runs them.
QUICK_COMPILE_FLAGS = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",
)


def xla_knows(flag):
    """An unknown flag ends the process, so another one tries it."""
    command = [sys.executable, "-c", "import jax; jax.devices()"]
    tried = subprocess.run(command, env=os.environ | {"XLA_FLAGS": flag}, capture_output=True)
    return tried.returncode == 0


os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# The workers, and the commands that they start, inherit the flags and share one cache.
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XLA_FLAGS"] = " ".join(filter(xla_knows, QUICK_COMPILE_FLAGS))
    _cache = tempfile.TemporaryDirectory(prefix="jcran-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name


@pytest.fixture(scope="module", autouse=True)
def bounded_memory():
    """A worker that keeps all its kernels grows to 14 GB, so a large one forgets them."""
    yield
    if psutil.Process().memory_info().rss > 6e9:
        import jax

        from jcran.compute import programs

        programs._programs.clear()
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def patch_tracing(monkeypatch):
    """`setattr` for what a kernel reads as it is traced. No kernel is reused across the change."""
    import jax

    from jcran.compute import programs

    def patch(owner, name, value):
        monkeypatch.setattr(owner, name, value)
        monkeypatch.setattr(programs, "_programs", OrderedDict())
        jax.clear_caches()

    yield patch
    jax.clear_caches()


def pytest_unconfigure():
    if "PYTEST_XDIST_WORKER" not in os.environ:
        _cache.cleanup()
