"""The design methods: each is a row of this table. Any other is a user's own."""

from typing import Any

from jcran.base.choices import Table
from jcran.methods import baseline, fixed_power, lbfgs, sca, separate
from jcran.methods.method import Method
from jcran.methods.own import OwnMethod

METHODS: Table[Method] = Table(
    "method",
    sca.ACCELERATED,
    sca.PLAIN,
    separate.METHOD,
    lbfgs.METHOD,
    baseline.METHOD,
    *fixed_power.METHODS,
)


def checked(key: str, value: Any) -> str | Method:
    """Check a name from the table, or wrap the user's own function. This imports nothing."""
    if isinstance(value, Method) or (isinstance(value, str) and value in METHODS):
        return value
    parts = value.split(".") if isinstance(value, str) else []
    if callable(value) or (len(parts) > 1 and all(map(str.isidentifier, parts))):
        return OwnMethod.of(value, reserved=METHODS)
    raise ValueError(
        f"{key} must be one of {', '.join(METHODS)}, not {value!r}. "
        "A function of your own is named as package.module.function"
    )


def readers_of(solver_key: str) -> str:
    """The methods that a field of `Solver` is for, in words."""
    return METHODS.names(lambda method: solver_key in method.solver_keys)
