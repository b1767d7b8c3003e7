"""The command line, put into a form that Hydra accepts."""

import argparse
import itertools
import os
import re
import shlex

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

_OUTPUT_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
SCENARIO_PATHS = ("path", "sites_file")
_INPUT_KEYS = [
    f"{group}.{key}" for group in ("scenario", "paper.scenario") for key in SCENARIO_PATHS
]
_PATH_KEYS = (*_INPUT_KEYS, "redraw", "merge", *_OUTPUT_KEYS)
_SWITCHES = "--help -h --hydra-help --version --resolve --run -r --shell-completion -sc"
_FLAGS_WITH_A_VALUE = (
    "--cfg -c",
    "--package -p",
    "--info -i",
    "--config-path -cp",
    "--config-name -cn",
    "--config-dir -cd",
    "--experimental-rerun",
)
_TEXT_KEYS = r"scenario\.(sheet|columns\.\w+)$"


def _split(arguments: list[str]) -> tuple[list[str], bool]:
    """The overrides among Hydra's flags, and whether this is a multirun."""
    parser = argparse.ArgumentParser("jcran", add_help=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--multirun", "-m", action="store_true")
    for flags in _FLAGS_WITH_A_VALUE:
        parser.add_argument(*flags.split(), nargs="?")
    parser.add_argument(*_SWITCHES.split(), action="store_true")
    parsed = parser.parse_known_intermixed_args(arguments)[0]
    return parsed.overrides, parsed.multirun


def for_hydra(arguments: list[str]) -> list[str]:
    """Quote the paths, and gather the overrides: Hydra refuses a flag between two of them."""
    (overrides, multirun), flags = _split(arguments), list(arguments)
    _require_keys(overrides)
    for override in overrides:
        flags.remove(override)
    return [*(_quote_path(override, multirun) for override in overrides), *flags]


def for_the_shell(override: str) -> str:
    """What to type for the value to arrive as text."""
    key, _, value = override.partition("=")
    quoted = f"{key}={_quoted(value)}"
    return shlex.quote(quoted) if set(value) & set('"$`\\!') else f'"{quoted}"'


def _require_keys(overrides: list[str]) -> None:
    """Refuse a word with no key, most often the rest of a name that the shell split at a space."""
    for index, word in enumerate(overrides):
        if _has_key(word):
            continue
        message = f"cannot read {word}: a setting is written key=value, with no spaces around ="
        rest = list(itertools.takewhile(lambda later: not _has_key(later), overrides[index:]))
        if index and all(overrides[index - 1].partition("=")) and "=" not in "".join(rest):
            whole = " ".join([overrides[index - 1], *rest])
            message += f". If it is part of the value before it, type {for_the_shell(whole)}"
        raise ValueError(message)


def _has_key(override: str) -> bool:
    key, equals, _ = override.partition("=")
    return bool(key) and _parse(f"{key}=0" if equals else key) is not None


def _quote_path(override: str, multirun: bool) -> str:
    key, _, value = override.partition("=")
    name = key.lstrip("+")
    if not value or not (name in _PATH_KEYS or re.search(_TEXT_KEYS, name)):
        return override
    if name in _OUTPUT_KEYS and value.startswith("~"):
        return f"{key}={_quoted(os.path.expanduser(value))}"
    whole, parsed = f"{key}={_quoted(value)}", _parse(override)
    if parsed is not None and not parsed.is_sweep_override():
        return override if isinstance(parsed.value(), str | None) else whole
    if name in _OUTPUT_KEYS or os.path.exists(os.path.expanduser(value)):
        return whole
    if parsed is not None:
        return override
    return f"{key}={','.join(map(_quoted, value.split(',')))}" if multirun else whole


def _parse(override: str) -> Override | None:
    try:
        return OverridesParser.create().parse_overrides([override])[0]
    except HydraException:
        return None


def _quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()
