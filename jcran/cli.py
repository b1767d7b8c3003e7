"""The entry point of the `jcran` command."""

import gc
import io
import os
import sys
from pathlib import Path

from jcran.command import interrupts


def main() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    # Imports and tracing make many objects and little garbage, so frequent collection only delays.
    gc.set_threshold(50_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal cannot show is escaped, and Ctrl-C finds no line in a buffer.
        sys.stdout.reconfigure(errors="backslashreplace", line_buffering=True)
    with interrupts.exit_at_once():
        _run()


def _run() -> None:
    # These imports take a second or two, in which Ctrl-C must work already.
    import hydra
    import jcran_conf

    from jcran.command import arguments, help, hydra_workarounds, job, multirun
    from jcran.command.errors import exit_on_mistake

    os.environ["HYDRA_FULL_ERROR"] = "1"
    hydra_workarounds.read_yaml_as_saved()
    help.install()
    application = hydra.main(str(Path(jcran_conf.__file__).parent), "config", version_base="1.3")(
        job.run
    )
    with exit_on_mistake(), hydra_workarounds.help_as_text(), multirun.merging_after_a_kill():
        sys.argv[1:] = arguments.for_hydra(sys.argv[1:])
        application()
