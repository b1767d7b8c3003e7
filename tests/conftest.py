import gc
import os
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import psutil
import pytest

TESTS = Path(__file__).parent
# The folders whose tests share the kernels of `solve`, and those that share the kernels of studies.
SHARING_KERNELS = {
    "solve": ("api", "methods", "quantizers", "solvers"),
    "study": ("command", "simulation"),
}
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


# Tracing makes millions of objects that live on, which the collector would keep visiting.
gc.set_threshold(200_000, 50, 100)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
# A command that a test starts finds `toy_methods`, and does not compile jcran's source anew.
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(TESTS), os.getenv("PYTHONPATH")]))
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# The workers, and the commands that they start, inherit the flags and share one cache.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _all = " ".join(QUICK_COMPILE_FLAGS)
    _known = QUICK_COMPILE_FLAGS if xla_knows(_all) else filter(xla_knows, QUICK_COMPILE_FLAGS)
    os.environ["XLA_FLAGS"] = " ".join(_known)
    _cache = tempfile.TemporaryDirectory(prefix="jcran-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name


@pytest.fixture(scope="module", autouse=True)
def bounded_memory():
    """A worker that keeps all its kernels grows to 14 GB, so a large one forgets them."""
    yield
    if psutil.Process().memory_info().rss > 6e9:
        from jcran.compute import compiler

        compiler.forget_programs()
        gc.collect()


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def patch_tracing(monkeypatch):
    """`setattr` for what a kernel reads as it is traced. No kernel is reused across the change."""
    import jax

    from jcran.compute import compiler

    def patch(owner, name, value):
        monkeypatch.setattr(owner, name, value)
        monkeypatch.setattr(compiler, "_programs", {})
        jax.clear_caches()

    yield patch
    jax.clear_caches()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a kernel's tests on one worker. A slow test has its own, and may go to any."""
    for item in items:
        for group, folders in SHARING_KERNELS.items():
            if item.path.parent.name in folders and not item.get_closest_marker("slow"):
                item.add_marker(pytest.mark.xdist_group(group))


def pytest_terminal_summary(terminalreporter):
    """Count what all workers and commands compiled, by the files in their shared cache."""
    names = Counter(path.name.split("-")[0] for path in Path(_cache.name).glob("*-cache"))
    kernels = {
        "solve": sum(count for name, count in names.items() if "solve" in name),
        "schedule": names["jit_schedule_drop"],
    }
    parts = ", ".join(f"{count} for {name}" for name, count in kernels.items())
    terminalreporter.write_line(
        f"Compiled {sum(kernels.values())} solver kernels ({parts}), "
        f"and {names.total() - sum(kernels.values())} smaller programs."
    )


def pytest_unconfigure():
    if "PYTEST_XDIST_WORKER" not in os.environ:
        _cache.cleanup()
