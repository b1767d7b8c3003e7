"""Memory limits, the length of chunks, the progress that is shown, and devices without float64."""

import dataclasses
import time
from unittest import mock

import jax
import numpy as np
import pytest
import xarray as xr
from helpers import NETWORK

import jcran
from jcran import Study
from jcran.compute import execution
from jcran.simulation import memory, progress, runner
from jcran.simulation.checkpoint import Chunks
from jcran.simulation.chunk import ChunkSolver
from jcran.simulation.pacing import Pacer
from jcran.simulation.plan import make_plan
from jcran.simulation.sizing import choose_chunk_size, memory_warnings

GB = 10**9
LARGE = Study(drops=1000, chunk_size=1000)  # its estimate is 3 GB


@pytest.fixture
def cgroups(tmp_path, monkeypatch):
    """Lay out a process's view of its cgroups."""

    def lay_out(membership, mount, files):
        files |= {"cgroup": membership, "mountinfo": mount.format(tmp_path / "fs")}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    monkeypatch.setattr(memory, "PROC", tmp_path)
    return lay_out


SLURM = (
    "0::/slurm/job_1/step_0",
    "30 24 0:26 / {} rw shared:4 - cgroup2 cgroup2 rw",
    {
        "fs/slurm/job_1/step_0/memory.max": "max",
        "fs/slurm/job_1/memory.max": 3 * GB,
        "fs/slurm/job_1/memory.current": 2 * GB,
        "fs/slurm/job_1/memory.stat": f"anon 5\ninactive_file {GB // 4}\nactive_file {GB // 4}",
        "fs/slurm/memory.max": 64 * GB,
    },
)
DOCKER = (
    "5:cpu:/elsewhere\n4:memory:/docker/abc",
    "36 32 0:33 /docker/abc {} rw - cgroup cgroup rw,memory",
    {
        "fs/memory.limit_in_bytes": 2 * GB,
        "fs/memory.usage_in_bytes": GB,
        "fs/memory.stat": f"total_inactive_file {GB // 2}",
    },
)


@pytest.mark.parametrize("view", [SLURM, DOCKER], ids=["version 2", "version 1"])
def test_a_cgroups_limit_is_honoured(cgroups, view):
    cgroups(*view)
    assert min(memory._cgroup_bytes()) == 1.5 * GB
    with pytest.raises(ValueError, match=r"more than the 1.7 GB .*cgroup allows. Lower chunk_size"):
        choose_chunk_size(make_plan(LARGE))
    assert choose_chunk_size(make_plan(Study(drops=1000))) >= 1


def test_memory_limit_gb_overrules_a_limit_with_a_warning(cgroups):
    cgroups(*DOCKER)
    plan = make_plan(dataclasses.replace(LARGE, memory_limit_gb=8))
    (text,) = memory_warnings(plan, choose_chunk_size(plan))
    assert "may be killed" in text and "cgroup" in text
    assert memory_warnings(plan, 1) == []


def test_a_system_without_cgroups_has_no_such_limit(cgroups):
    assert list(memory._cgroup_bytes()) == []


def spans_at(seconds_a_drop, study, directory, monkeypatch):
    """The lengths of the chunks that are saved, on a clock that only the drops move."""
    now, compute = [0.0], ChunkSolver.compute

    def slowly(self, start, stop):
        now[0] += sum(map(seconds_a_drop, range(start, stop)))
        return compute(self, start, stop)

    with monkeypatch.context() as patch:
        patch.setenv("JCRAN_THREADS", "2")
        patch.setattr(ChunkSolver, "compute", slowly)
        for module in (runner, progress):
            patch.setattr(module, "time", mock.Mock(monotonic=lambda: now[0]))
        results = jcran.simulate(study, directory)
    return [stop - start for start, stop in Chunks(directory, "main").spans()], results


def test_chunks_follow_the_speed_of_the_drops(tmp_path, monkeypatch):
    study = Study(NETWORK, drops=120, solver=jcran.Solver(max_iterations=20_000))
    sizes, results = spans_at(lambda drop: 5.0 * (drop < 50), study, tmp_path, monkeypatch)
    assert sizes == [18, *[4] * 9, 32, 34]  # 90 s, then 20 s each, then more once they are quick
    xr.testing.assert_equal(results, jcran.simulate(dataclasses.replace(study, chunk_size=40)))


def test_a_chunk_size_that_was_asked_for_is_kept(tmp_path, monkeypatch):
    study = Study(NETWORK, drops=9, chunk_size=4)
    assert spans_at(lambda drop: 100, study, tmp_path, monkeypatch)[0] == [4, 4, 1]


@pytest.mark.parametrize(("capacities", "least"), [([60], 2), ([60, 120], 1)])
def test_the_shortest_chunk_still_has_work_for_every_thread(capacities, least, monkeypatch):
    monkeypatch.setenv("JCRAN_THREADS", "2")
    pacer = Pacer(make_plan(Study(NETWORK, fronthaul_mbps=capacities)), 100)
    pacer.record(100, 1e6)
    assert pacer.size == least


def halve(drop, shared):
    return drop / 2


def test_each_compilation_and_each_drop_is_reported_as_it_happens():
    events = mock.MagicMock()
    for _ in range(2):
        observer = execution.Calls(None, events.compiling, events.advance)
        execution.run_batch(halve, np.ones(3), None, True, observer)
    assert events.compiling.call_count == 1
    assert events.advance.call_args_list == [mock.call(1)] * 6


def test_the_bar_names_the_kernel_and_is_redrawn_while_nothing_finishes(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_TICK_SECONDS", 0.01)
    text = ""
    with progress.progress_bar(10, 4, True, 1) as bar, bar.compiling("sca"):
        for _ in range(3000):
            time.sleep(0.01)
            if (text := text + capsys.readouterr().err).count("compiling sca") >= 3:
                break
    assert text.count("compiling sca") >= 3 and "4/10" in text


def test_the_bar_counts_every_case_within_a_chunk(monkeypatch):
    counts = []
    monkeypatch.setattr(progress.Progress, "advance", lambda self, cases: counts.append(cases))
    jcran.simulate(Study(NETWORK, fronthaul_mbps=[60, 120], drops=3))
    assert counts == [1] * 6


def test_float64_on_a_tpu_is_refused_clearly(tmp_path, patch_tracing):
    patch_tracing(jax, "default_backend", lambda: "tpu")
    with pytest.raises(ValueError, match=r"TPU.*precision=float32"):
        jcran.simulate(Study(NETWORK), tmp_path / "run")
    assert not (tmp_path / "run").exists()
    with pytest.raises(ValueError, match=r"TPU.*complex64"):
        jcran.solve(jcran.Problem(np.ones((1, 1, 1, 1)), 1, 1, 1))
    assert jcran.draw_problem(NETWORK, 60, 3).channel.dtype == np.complex64
