"""The one module that reaches past the public interfaces of Hydra and its launchers.

Hydra 1.3 has no hook for any of these, and users would lose without each:

- `FileConfigSource`. A byte-order mark, as Windows editors save it, hides the `# @package` line, so
  that Hydra misplaces the whole file. UTF-16 ends in a traceback.
- `help_as_text`. On Python 3.14, Hydra cannot parse any command line.
- `outliving_lost_jobs`. When one submitit job is killed, the launcher leaves the others unmerged.
"""

import argparse
import codecs
import contextlib
import functools
import io
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.config_source import ConfigLoadError, ConfigResult
from omegaconf import DictConfig, OmegaConf


def _decode(path: Path) -> str:
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = raw.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}: line {line} is not UTF-8. Save the file as UTF-8") from None
    return io.StringIO(text, newline=None).read()


class FileConfigSource(file_config_source.FileConfigSource):
    """Hydra's reader of YAML files, with decoding. Its registry knows it by its parent's name."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.exists():
            raise ConfigLoadError(f"Config not found : {path}")
        text = _decode(path)
        try:
            config = OmegaConf.load(io.StringIO(text))
        except (yaml.YAMLError, OSError) as error:
            raise ValueError(
                f"{path} is not valid YAML: {error}".replace('"<file>", ', "")
            ) from None
        if not isinstance(config, DictConfig) or not text.strip():
            raise ValueError(f"{path} must hold keys and values")
        header = self._get_header_dict(text)
        if header["package"] is None and Path(config_path).parts[0] == "experiment":
            header["package"] = "_global_"
        return ConfigResult(
            config=config, path=f"file://{self.path}", provider=self.provider, header=header
        )


def read_yaml_as_saved() -> None:
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource


def help_as_text() -> AbstractContextManager[None]:
    """Replace the object that Hydra gives argparse for a help text, which 3.14 refuses."""

    def add_argument(original: Callable, *arguments: Any, **keywords: Any) -> Any:
        if not isinstance(keywords.get("help"), str | None):
            keywords["help"] = "Install or uninstall shell completion"
        return original(*arguments, **keywords)

    return _wrapped(argparse.ArgumentParser, "add_argument", add_argument)


def outliving_lost_jobs(note: Callable[[Any], object]) -> AbstractContextManager[None]:
    """Hand each job that submitit loses to `note`, so that the launcher waits for the others."""
    from submitit import Job
    from submitit.core.utils import UncompletedJobError

    def results(original: Callable, job: Any) -> list[JobReturn]:
        try:
            return original(job)
        except UncompletedJobError:
            note(job)
            return [JobReturn(status=JobStatus.COMPLETED)]

    return _wrapped(Job, "results", results)


@contextlib.contextmanager
def _wrapped(owner: Any, name: str, wrapper: Callable) -> Iterator[None]:
    """Within the block, a call of `owner.name(...)` goes to `wrapper(original, ...)`."""
    original = getattr(owner, name)

    @functools.wraps(original)
    def replacement(*arguments: Any, **keywords: Any) -> Any:
        return wrapper(original, *arguments, **keywords)

    setattr(owner, name, replacement)
    try:
        yield
    finally:
        setattr(owner, name, original)
