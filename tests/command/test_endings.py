"""Runs that cannot go on: failed drops, Ctrl-C, killed jobs, and too little memory or disk."""

import os
import resource
import signal
import subprocess
import sys

import jax
import numpy as np
import psutil
import pytest
import xarray as xr
from helpers import TINY, run, snapshot, spawn, started, wait_for, with_prelude
from kernels import slow

import jcran
from jcran.base.storage import DeferringFile
from jcran.simulation.chunk import ChunkSolver

HERE = "hydra.run.dir=run"
TOO_STRONG = ["scenario.outside_users_per_cell=0", "fronthaul_mbps=inf"]


def test_a_run_with_no_usable_drop_fails_with_the_cause_and_keeps_its_files(tmp_path):
    done = run(tmp_path, *TINY, *TOO_STRONG, "scenario.power_dbm=150", HERE, succeeds=False)
    last = done.stderr.splitlines()[-1]
    assert last.startswith("jcran: no drop is usable") and "past 130 dB" in last
    assert (jcran.load_results(tmp_path / "run").status == jcran.Status.FAILED).all()
    assert "6 of 6 cases failed" in run(tmp_path, "redraw=run").stdout


def test_such_a_job_is_a_failed_one_in_a_sweep(tmp_path):
    arguments = [*TINY, *TOO_STRONG, "scenario.power_dbm=23,150", "hydra.sweep.dir=sweep"]
    run(tmp_path, "-m", *arguments, succeeds=False)
    ((name, why),) = jcran.merge_sweep(tmp_path / "sweep").failed.items()
    assert "power_dbm=150" in name and "no drop is usable" in why


STUCK = {
    "importing": """
        import sys, time
        class Slow:
            def find_spec(self, name, *_):
                if name == "jax":
                    print("stuck", flush=True)
                    time.sleep(600)
        sys.meta_path.insert(0, Slow())
    """,
    # Like XLA's compiler, this never returns to Python, and leaves the interpreter lock free.
    "in compiled code": """
        import hashlib
        from jcran.compute import compiler
        def stuck(*_):
            print("stuck", flush=True)
            hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
        compiler._compile = stuck
    """,
    "where exceptions are swallowed": """
        import time
        from jcran.compute import compiler
        class Stuck:
            def __del__(self):
                print("stuck", flush=True)
                time.sleep(600)
        compiler._compile = lambda *_: Stuck() and time.sleep(600)
    """,
}


@pytest.mark.parametrize(
    "where", ["importing", "in compiled code", slow("where exceptions are swallowed")]
)
def test_ctrl_c_ends_the_command_wherever_it_is(tmp_path, where):
    with started(tmp_path, *TINY, HERE, command=with_prelude(STUCK[where])) as live:
        assert live.stdout.readline() == "stuck\n"
        live.send_signal(signal.SIGINT)
        printed = live.communicate(timeout=60)[0]
    assert live.returncode == 130 and printed.strip().startswith("jcran: interrupted.")


def test_the_public_names_load_on_first_use():
    code = "import sys, jcran; assert 'jax' not in sys.modules; jcran.network.files.ChannelFile; "
    subprocess.run([sys.executable, "-c", code + "from jcran import solve"], check=True)
    assert all(getattr(jcran, name) for name in jcran.__all__)


def job_process(live, folder):
    """The process that holds a job's directory."""
    for child in psutil.Process(live.pid).children(recursive=True):
        if any(file.path == str(folder / ".lock") for file in child.open_files()):
            return child


def sweep(launcher, drops):
    return ["-m", f"hydra/launcher={launcher}", *TINY[:-1], f"drops={drops}", "hydra.sweep.dir=s"]


@pytest.mark.slow
def test_ctrl_c_ends_a_sweeps_workers_too(tmp_path):
    with started(tmp_path, *sweep("joblib", "1000000,1000001")) as live:
        wait_for((tmp_path / "s/0/run.json").exists, live)
        assert job_process(live, tmp_path / "s/0")
        live.send_signal(signal.SIGINT)
        printed = live.communicate(timeout=60)[0]  # it waits for all who hold the pipe
    assert live.returncode == 130 and printed.endswith("hydra.sweep.dir=s\n"), printed


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_killed_job_is_named_and_the_rest_are_merged(tmp_path, launcher):
    # submitit must go on waiting for the later job. joblib ends all its workers at the first loss.
    patience = "import submitit; submitit.Job._results_timeout_s = 0"
    with started(tmp_path, *sweep(launcher, "1000000,6"), command=with_prelude(patience)) as live:
        wait_for((tmp_path / "s/0/run.json").exists, live)
        if launcher == "joblib":
            wait_for((tmp_path / "s/1/cdf.pdf").exists, live)
            wait_for(lambda: "null" in (tmp_path / "s/1/job.json").read_text(), live)
        job_process(live, tmp_path / "s/0").kill()
        printed = live.communicate()[0]
    assert live.returncode == 1 and "Traceback" not in printed, printed
    assert "drops=1000000): it did not finish" in printed and "run out of memory" in printed
    with xr.open_dataset(tmp_path / "s/sweep.nc") as merged:
        assert merged.drops.values.tolist() == [6] and merged.rate_mbps.notnull().all()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(
    ("limit", "used", "flag"), [("AS", "vms", "-v"), slow("DATA", "data", "-d")]
)
def test_a_resource_limit_is_honoured(tmp_path, limit, used, flag):
    prelude = f"""
        import jax, psutil, resource
        jax.devices()
        size = psutil.Process().memory_info().{used} + 3 * 10**9
        resource.setrlimit(resource.RLIMIT_{limit}, (size, size))
    """
    arguments = ["scenario=single_cluster", "drops=1500", "chunk_size=1500"]
    done = spawn(tmp_path, *arguments, command=with_prelude(prelude), succeeds=False)
    assert done.returncode == 1 and f"(ulimit {flag}) allows. Lower chunk_size" in done.stderr
    assert not os.listdir(tmp_path / "outputs")


@pytest.mark.parametrize("error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")])
def test_running_out_of_memory_all_the_same_gets_one_message(tmp_path, monkeypatch, error):
    def compute(*_):
        raise error

    monkeypatch.setattr(ChunkSolver, "compute", compute)
    assert "jcran: out of memory" in run(tmp_path, *TINY, succeeds=False).stderr


@pytest.mark.parametrize(
    ("arguments", "name"),
    [([HERE], "run/results.nc"), slow(["-m", "seed=0,1", "hydra.sweep.dir=run"], "run/sweep.nc")],
)
def test_a_failed_write_gets_one_message_and_loses_nothing(tmp_path, arguments, name):
    """The limit stands for a quota. It is set in a process of its own, which HDF5 might crash."""
    run(tmp_path, *arguments, *TINY)
    before, whole = snapshot(tmp_path / "run"), xr.load_dataset(tmp_path / name)
    size = len(before[tmp_path / name]) // 2
    limit = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({size}, {size}))"
    again = ["merge=run"] if "-m" in arguments else [*arguments, *TINY]
    done = spawn(tmp_path, *again, command=with_prelude(limit), succeeds=False)
    assert done.returncode == 1 and done.stderr.count("jcran:") == 1
    assert f"{name}: File too large. Finished chunks are kept" in done.stderr.splitlines()[-1]
    after = snapshot(tmp_path / "run")
    assert after.keys() == before.keys() and after[tmp_path / name] == before[tmp_path / name]
    run(tmp_path, *again)
    xr.testing.assert_equal(xr.load_dataset(tmp_path / name), whole)


def test_what_could_not_be_written_reads_back_until_the_error_is_raised(tmp_path):
    data, limits = np.random.default_rng(0).bytes(300), resource.getrlimit(resource.RLIMIT_FSIZE)
    with DeferringFile(tmp_path / "file") as stream:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        try:
            stream.write(data[:80])
            stream.check()
            stream.write(data[80:])
            stream.seek(10)
            stream.write(b"later")
            stream.truncate(320)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        stream.seek(0)
        stream.readinto(read := bytearray(b"?" * 320))
        assert read == data[:10] + b"later" + data[15:] + bytes(20)
        with pytest.raises(OSError, match="File too large"):
            stream.check()
