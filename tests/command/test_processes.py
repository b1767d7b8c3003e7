"""One run over several processes. Real ones talk over loopback alone."""

import contextlib
import signal
import socket
from unittest import mock

import jax
import pytest
import toy_methods
from helpers import CLOSED_FORM, COMMAND, NETWORK, TINY, run, started, wait_for, with_prelude
from numpy.testing import assert_allclose

import jcran
from jcran.command import resources
from jcran.command.config import Distributed


@contextlib.contextmanager
def two_processes(directory, *arguments, command=COMMAND):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments += (f"distributed.coordinator={address}", "distributed.processes=2")
    options = {"command": command, "env": {"JAX_COORDINATOR_BIND_ADDRESS": address}}
    shared = [*TINY, *arguments, "hydra.run.dir=run"]
    with (
        started(directory, *shared, "distributed.process_id=0", **options) as leader,
        started(directory, *shared, "distributed.process_id=1", **options) as follower,
    ):
        yield leader, follower


def test_two_processes_share_the_drops(tmp_path):
    with two_processes(tmp_path, CLOSED_FORM, "drops=7", "chunk_size=3") as (leader, follower):
        printed = leader.communicate(timeout=200)[0]
        assert (leader.returncode, follower.wait(200)) == (0, 0), printed
    assert "in one of 2 processes" in printed
    alone = jcran.Study(NETWORK, jcran.Scheme(toy_methods.every_antenna), 60, drops=7)
    assert_allclose(jcran.load_results(tmp_path / "run").rate_mbps, jcran.simulate(alone).rate_mbps)


# JAX's five minutes of patience at shutdown are cut to a second, and both steps take longer.
SLOW_TO_FINISH = """
    import functools, time, jax
    from jcran.command import outputs
    from jcran.simulation import results
    start = jax.distributed.initialize
    jax.distributed.initialize = functools.partial(start, shutdown_timeout_seconds=1)
    def slowly(function):
        return lambda *arguments: time.sleep(4) or function(*arguments)
    results.write, outputs.report_run = slowly(results.write), slowly(outputs.report_run)
"""


@pytest.mark.slow
def test_a_run_spreads_over_two_processes_however_slowly_the_first_writes(tmp_path):
    command = with_prelude(SLOW_TO_FINISH)
    keys = "drops=7", "chunk_size=3", "report=planning", "target_cell_rate_mbps=30"
    with two_processes(tmp_path, *keys, command=command) as (leader, follower):
        assert follower.wait(200) == 0 and (tmp_path / "run/results.nc").exists()
        assert leader.wait(200) == 0 and (tmp_path / "run/cdf.png").exists()
    results = jcran.load_results(tmp_path / "run")
    assert results.attrs["devices"] == 2
    alone = jcran.simulate(jcran.Study(NETWORK, fronthaul_mbps=60, drops=7))
    assert_allclose(results.rate_mbps, alone.rate_mbps, atol=1e-6)
    at_target = jcran.Study(NETWORK, fronthaul_mbps=results.needed_mbps.item(), drops=7)
    assert_allclose(jcran.simulate(at_target).rate_mbps.sum("user").mean() / 3, 30, rtol=2e-3)


@pytest.mark.slow
def test_an_error_in_writing_stops_every_process(tmp_path):
    full_disk = """
        import errno, os
        from jcran.simulation import results
        def write(*_):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), "results.nc")
        results.write = write
    """
    with two_processes(tmp_path, command=with_prelude(full_disk)) as both:
        first, second = (each.communicate(timeout=200)[0] for each in both)
    assert [each.returncode for each in both] == [1, 1]
    assert "No space left" in first and "process 0 stopped the run" in second


@pytest.mark.slow
def test_the_loss_of_a_process_gets_one_message(tmp_path):
    with two_processes(tmp_path, "drops=1000000", "chunk_size=8") as (leader, follower):
        wait_for(lambda: any(tmp_path.glob("run/chunks/main/0*")), leader)
        follower.kill()
        printed = leader.communicate(timeout=60)[0]
    assert leader.returncode == 1 and "lost contact" in printed and "Traceback" not in printed


@pytest.mark.slow
def test_kill_ends_a_process_of_several(tmp_path):
    with two_processes(tmp_path, "drops=1000000", "chunk_size=8") as (leader, follower):
        wait_for(lambda: any(tmp_path.glob("run/chunks/main/0*")), leader)
        follower.terminate()
        assert follower.wait(30) == -signal.SIGTERM


@pytest.mark.parametrize(
    ("settings", "detection"),
    [(Distributed(False, "node0:7777", 2, 1), "deactivate"), (Distributed(auto=True), None)],
)
def test_jax_picks_the_address_to_bind_and_detects_a_cluster_only_if_asked(settings, detection):
    with mock.patch.object(jax, "distributed") as distributed, resources.joined(settings):
        assert distributed.initialize.call_args.kwargs == {"cluster_detection_method": detection}


def test_auto_without_a_cluster_names_the_keys(tmp_path):
    error = ValueError("coordinator_address should be defined.")
    with mock.patch.object(jax.distributed, "initialize", side_effect=error):
        done = run(tmp_path, *TINY, "distributed.auto=true", succeeds=False)
    assert "set distributed.coordinator" in done.stderr
