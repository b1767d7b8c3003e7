"""Warnings about input that can be used, but may not mean what its author intended."""

import warnings
from collections.abc import Iterable
from contextlib import AbstractContextManager


class InputWarning(UserWarning):
    """The work goes on. The text names the argument or key that settles the doubt."""


def warn(messages: Iterable[str], stacklevel: int = 2) -> None:
    """Give each message as an `InputWarning`. `stacklevel` counts from the caller."""
    for message in messages:
        warnings.warn(message, InputWarning, stacklevel=stacklevel + 1)


def silenced() -> AbstractContextManager[None]:
    """Hide these warnings, for a caller that passes them on in its own way."""
    return warnings.catch_warnings(action="ignore", category=InputWarning)
