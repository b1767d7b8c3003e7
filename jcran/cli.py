"""The entry point of the `jcran` command."""

import io
import os
import sys
from pathlib import Path

import hydra
import jcran_conf
from hydra._internal.utils import get_args_parser

from jcran.command import config_files, job
from jcran.command.errors import exit_on_mistake


def main() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv[1:] = _overrides_first(sys.argv[1:])
    config_files.install()
    application = hydra.main(str(Path(jcran_conf.__file__).parent), "config", version_base="1.3")(
        job.run
    )
    try:
        with exit_on_mistake():
            application()
    except KeyboardInterrupt:
        print(
            "\njcran: interrupted. To go on, repeat the command "
            "with hydra.run.dir set to this run's directory.",
            file=sys.stderr,
        )
        sys.exit(130)


def _overrides_first(arguments: list[str]) -> list[str]:
    """Hydra refuses a flag that stands between two overrides, so gather them."""
    overrides, flags = get_args_parser().parse_intermixed_args(arguments).overrides, list(arguments)
    for override in overrides:
        flags.remove(override)
    return [*overrides, *flags]
