"""Typed settings: dataclasses whose fields say which values they take.

The Python interface and the command share these checks, and so their messages.
"""

import dataclasses
import difflib
import math
import numbers
import types
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar, dataclass_transform

import jax
import numpy as np

from jcran.base import checks

Record = TypeVar("Record")

STATIC = {"static": True}  # the metadata of a field that JAX compiles in


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(kind: type[Record]) -> type[Record]:
    """Make a class a frozen dataclass whose fields JAX traces, unless they are marked `STATIC`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(kind))


class Usual(NamedTuple):
    """The values that people mean. Any other is allowed, but is probably in another `unit`.

    Without `fractions`, a value between 0 and 1 is taken for a linear one typed in place of dB.
    """

    low: float
    high: float
    unit: str
    fractions: bool = True

    def includes(self, value: float) -> bool:
        return self.low <= value <= self.high and (self.fractions or not 0 < value < 1)


def setting(default: Any, **rules: Any) -> Any:
    """A field with `least`, `above`, `most`, `choices` or `usual`, or its own `check(key, value)`.

    A `static` one shapes compiled arrays.
    """
    return dataclasses.field(default=default, metadata=rules)


def leaves(record: Any, prefix: str = "") -> Iterator[tuple[str, Any, dataclasses.Field]]:
    """The dotted key, the value and the field of each setting, in nested records too."""
    for field in dataclasses.fields(record):
        if dataclasses.is_dataclass(value := getattr(record, field.name)):
            yield from leaves(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, value, field


def changed(record: Any, prefix: str = "") -> list[str]:
    """The keys that are not at their defaults."""
    return [key for key, value, field in leaves(record, prefix) if value != field.default]


def unusual(record: Any) -> dict[str, str]:
    """For each key whose value looks like one in another unit, a sentence that says so."""
    found = {}
    for key, value, field in leaves(record):
        usual, values = field.metadata.get("usual"), value if type(value) is tuple else (value,)
        if usual is None or value is None:
            continue
        # A list may run to extremes on purpose, and 0 and infinity are the same in every unit.
        telling = [each for each in values if each not in (0, math.inf)]
        if telling and not any(map(usual.includes, telling)):
            shown = ", ".join(f"{each:g}" for each in values)
            found[key] = f"is {shown}, which is unusual. It is in {usual.unit}"
    return found


def unknown_key(key: str, valid: Iterable[str]) -> ValueError:
    valid = sorted(valid)
    close = difflib.get_close_matches(key.rpartition(".")[2], valid, 1)
    hint = f" Did you mean {close[0]}?" if close else ""
    return ValueError(f"unknown key {key}.{hint} The valid keys here are {', '.join(valid)}")


def build(kind: type[Record], values: Any, prefix: str = "") -> Record:
    """Make a checked `kind` from a mapping, or from an unchecked `kind`."""
    fields = {field.name: field for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    if isinstance(values, kind):
        values = {name: getattr(values, name) for name in fields}
    if not isinstance(values, Mapping):
        raise ValueError(
            f"{prefix.rstrip('.')} must hold the keys {', '.join(fields)}, not {values!r}"
        )
    for key in values:
        if key not in fields:
            raise unknown_key(f"{prefix}{key}", fields)
    return kind(
        **{
            key: _convert(prefix + key, value, fields[key].type, fields[key].metadata)
            for key, value in values.items()
        }
    )


def _convert(key: str, value: Any, kind: Any, rules: Mapping) -> Any:
    if "check" in rules:
        return rules["check"](key, value)
    if isinstance(kind, types.UnionType):
        options = [option for option in typing.get_args(kind) if option is not type(None)]
        if value is None and len(options) < len(typing.get_args(kind)):
            return None
        return _convert(key, value, type(value) if type(value) in options else options[0], rules)
    if typing.get_origin(kind) is tuple:
        value = value.tolist() if isinstance(value, np.ndarray) else value
        items = value if isinstance(value, list | tuple | range) else [value]
        if not items:
            raise ValueError(f"{key} must not be empty")
        return tuple(_convert(key, item, typing.get_args(kind)[0], rules) for item in items)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        return build(kind, value, key + ".")
    if kind in (int, float):
        return _number(key, value, kind, rules)
    if "choices" in rules:
        checks.one_of(key, value, rules["choices"])
    if kind in (bool, str) and not isinstance(value, kind):
        raise ValueError(
            f"{key} must be {'true or false' if kind is bool else 'text'}, not {value!r}"
        )
    return value


def _number(key: str, value: Any, kind: type, rules: Mapping) -> Any:
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise ValueError(f"{key} must be a number, not {value!r}") from None
    if kind is int:
        value = checks.whole_number(key, value, rules.get("least", 1))
    elif isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise ValueError(f"{key} must be a number, not {value!r}")
    elif math.isinf(value) and rules.get("most") != math.inf:
        raise ValueError(f"{key} must be finite, not {value}")
    for rule, words, holds in (
        ("least", "at least", lambda limit: value >= limit),
        ("above", "above", lambda limit: value > limit),
        ("most", "at most", lambda limit: value <= limit),
    ):
        if rule in rules and not holds(rules[rule]):
            unit = f". It is in {rules['usual'].unit}" if "usual" in rules else ""
            raise ValueError(f"{key} must be {words} {rules[rule]}, not {value}{unit}")
    return kind(value)
