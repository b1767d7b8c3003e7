"""A tiny network, and running the command as a user would."""

import contextlib
import io
import os
import signal
import subprocess
import sys
import textwrap
import time
from unittest import mock

from jax.extend.core import jaxprs_in_params
from numpy.testing import assert_allclose

import jcran
from jcran import cli
from jcran.report import layout

NETWORK = jcran.Network(sites=7, cooperating_sites=1, users_per_cell=2)
TINY = [
    "scenario.sites=7",
    "scenario.cooperating_sites=1",
    "receiver=sic",
    "fronthaul_mbps=60",
    "drops=6",
]
CLOSED_FORM = "method=toy_methods.every_antenna"  # it compiles in a second, at any shape
COMMAND = [sys.executable, "-m", "jcran"]


def run(directory, *arguments, succeeds=True, figures=False):
    """Run in `directory`, within this process: its imports and kernels save seconds a call.

    An exception that gets through, which a user would see as a traceback, fails the test. Figures
    are drawn, but written only if asked for, since that takes longer than all the rest.
    """
    stdout, stderr, status = io.StringIO(), io.StringIO(), 0
    with (
        contextlib.chdir(directory),
        contextlib.redirect_stdout(stdout),
        contextlib.redirect_stderr(stderr),
        mock.patch.dict(os.environ),
        mock.patch.object(layout, "save", layout.save if figures else lambda *_: []),
        mock.patch("logging.shutdown"),  # Hydra resets logging, which would close pytest's streams
        mock.patch.object(sys, "argv", ["jcran", *map(str, arguments)]),
    ):
        try:
            cli.main()
        except SystemExit as stop:
            status = stop.code or 0
            if isinstance(status, str):
                print(status, file=stderr)
    done = subprocess.CompletedProcess(arguments, status, stdout.getvalue(), stderr.getvalue())
    return _checked(done, succeeds)


def spawn(directory, *arguments, succeeds=True, env=None, command=COMMAND):
    """Run in `directory`, as a process of its own."""
    done = subprocess.run(
        [*command, *map(str, arguments)],
        cwd=directory,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        timeout=280,
    )
    return _checked(done, succeeds)


@contextlib.contextmanager
def started(directory, *arguments, command=COMMAND, env=None):
    """A live run that obeys Ctrl-C even if the tests ignore it, with all its output in `stdout`."""
    ignored = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        live = subprocess.Popen(
            [*command, *map(str, arguments)],
            cwd=directory,
            env=os.environ | (env or {}),
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
    finally:
        signal.signal(signal.SIGINT, ignored)
    with live:
        try:
            yield live
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(live.pid, signal.SIGKILL)


def wait_for(condition, live):
    while not (found := condition()):
        assert live.poll() is None, live.stdout.read()
        time.sleep(0.01)
    return found


def with_prelude(code):
    """The command, in a process that runs `code` first."""
    return [sys.executable, "-c", f"{textwrap.dedent(code)}\nfrom jcran import cli\ncli.main()"]


def _checked(done, succeeds):
    assert (done.returncode == 0) == succeeds, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def snapshot(directory):
    return {
        path: path.read_bytes()
        for path in directory.rglob("*")
        if path.is_file() and path.name != ".lock"
    }


def shapes_in(jaxpr):
    for equation in jaxpr.eqns:
        yield from (getattr(result.aval, "shape", ()) for result in equation.outvars)
        for inner in jaxprs_in_params(equation.params):
            yield from shapes_in(inner)


def assert_stores(case, solution, **tolerances):
    """One scheme's results hold this solution, in Mbps on a band of 10 MHz."""
    expected = {
        "rate_mbps": 10 * solution.rates,
        "load_mbps": 10 * solution.fronthaul,
        "price": solution.prices,
        "iterations": solution.iterations,
        "status": solution.status,
    }
    if solution.history is not None:
        expected["history_mbps"] = 10 * solution.history
    for name, values in expected.items():
        assert_allclose(case[name], values, err_msg=name, **tolerances)
