"""The solver kernels that `make test` compiles, and that its tests share.

A kernel takes seconds to compile, and milliseconds a drop to run. Its shapes, its options and which
arrays are given decide it. So a test picks one from here, and varies only the numbers.
"""

import dataclasses

import numpy as np
import oracle
import pytest
from oracle import DISJOINT, OVERLAPPING

import jcran

SMALL, CROWDED, MANY_ANTENNAS = (3, 4, 2, 2), (3, 40, 2, 2), (7, 3, 3, 1)


def slow(*values, **keywords):
    """A test's case that needs a kernel of its own, and so is left to `make test-all`."""
    return pytest.param(*values, marks=pytest.mark.slow, **keywords)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """`given` is for the problem. With an `error_share` its channel is an estimate."""

    options: dict
    shape: tuple = SMALL
    given: dict = dataclasses.field(default_factory=dict)
    error_share: float | None = None
    dtype: str = "c16"

    def __str__(self):
        words = [f"{key}={value}" for key, value in self.options.items()] + list(self.given)
        words += ["estimated"] * (self.error_share is not None) + [self.dtype]
        return "-".join(["x".join(map(str, self.shape)), *words])

    def but(self, **options):
        return dataclasses.replace(self, options=self.options | options)

    def arguments(self, seed, snr_db=15, **changes):
        values = oracle.arguments(seed, self.shape, snr_db)
        if self.error_share is not None:
            values = oracle.estimated(seed, self.shape, snr_db, self.error_share)
        values |= self.given | changes
        return values | {"channel": values["channel"].astype(self.dtype)}

    def problem(self, seed, snr_db=15, **changes):
        return jcran.Problem(**self.arguments(seed, snr_db, **changes))

    def drops(self, count, snr_db=15, **changes):
        return oracle.stacked(self.problem(seed, snr_db, **changes) for seed in range(count))

    def solve(self, problem, **numbers):
        return jcran.solve(problem, **self.options | numbers)

    @property
    def model(self):
        """The compression and the receiver."""
        return self.options.get("compression", "single_user"), self.options.get("receiver", "sic")

    def assert_feasible(self, problem, solution, atol=1e-6):
        oracle.assert_feasible(problem, solution, *self.model, max(atol, self.least_atol))

    @property
    def least_atol(self):
        return 1e-2 if self.dtype == "c8" else 0


def embedded(problem):
    """The same network at the small shape, among absent users, BSs and antennas."""
    extra = np.subtract(SMALL, problem.channel.shape[-4:])
    stations, users, antennas, _ = extra

    def padded(array, *after):
        return np.pad(array, [(0, 0)] * (array.ndim - len(after)) + [(0, n) for n in after])

    noise = padded(problem.noise, stations, antennas, antennas)
    absent = np.einsum("...nn->...n", noise) == 0
    changes = {
        "channel": padded(problem.channel, *extra),
        "power": padded(problem.power, users),
        "noise": noise + abs(noise).max() * np.vectorize(np.diag, signature="(n)->(n,n)")(absent),
        "capacity": padded(problem.capacity, stations),
        "weights": padded(problem.weights, users),
    }
    if problem.channel_error is not None:
        error = padded(problem.channel_error, stations, users, antennas, antennas)
        changes["channel_error"] = error
    return dataclasses.replace(problem, **changes)


_LINEAR, _WYNER_ZIV, _ASCENT = {"receiver": "mmse"}, {"compression": "wyner_ziv"}, {"effort": 0}
_HISTORY = {"history": True}

SIC = Kernel({})
LINEAR = Kernel(_LINEAR)
LINEAR_ASCENT = Kernel(_LINEAR | _ASCENT | _HISTORY)
WYNER_ZIV = Kernel(_WYNER_ZIV | _ASCENT)
WYNER_ZIV_LINEAR = Kernel(_WYNER_ZIV | _LINEAR | _ASCENT)
POOLED = Kernel({"compression": "wyner_ziv_pooled"} | _ASCENT)
TWO_STREAMS = Kernel(_ASCENT, given={"streams": 2})
BUDGET = Kernel(_WYNER_ZIV | _ASCENT, given={"total_capacity": 12})
FLOAT32 = Kernel(_WYNER_ZIV | _ASCENT, dtype="c8")
DISJOINT_SIC = Kernel(_WYNER_ZIV | _ASCENT | _HISTORY, given={"clusters": DISJOINT})
ESTIMATED = Kernel({}, error_share=0.2)
ESTIMATED_CLUSTERS = Kernel(_LINEAR | _ASCENT, given={"clusters": OVERLAPPING}, error_share=0.2)
LOCAL = Kernel(
    _LINEAR | _ASCENT | {"coordination": "local"}, given={"clusters": DISJOINT}, error_share=0.2
)
LOG = Kernel({"utility": "log"})
MIN = Kernel(_LINEAR | _ASCENT | _HISTORY | {"utility": "min"})
PLAIN = Kernel({"method": "sca_plain"} | _HISTORY)
LBFGS = Kernel({"method": "lbfgs"} | _LINEAR | _HISTORY)
SEPARATE = Kernel({"method": "separate"} | _ASCENT, given={"streams": 2})
SEPARATE_LINEAR = Kernel({"method": "separate"} | _WYNER_ZIV | _LINEAR, error_share=0.2)
CROWDED_SEARCH = Kernel(_LINEAR | _HISTORY, CROWDED)
CROWDED_ASCENT = Kernel(_LINEAR | _ASCENT, CROWDED)
FEW_USERS = Kernel(_LINEAR | _ASCENT, MANY_ANTENNAS, dtype="c8")

# Between them these have every compression, receiver, utility and optional array.
COVER = [value for value in list(globals().values()) if isinstance(value, Kernel)]

BASELINE = Kernel({"method": "baseline"} | _ASCENT, given={"clusters": OVERLAPPING})
FAIR_BASELINE = Kernel({"method": "baseline", "utility": "log"} | _LINEAR, (4, 5, 2, 1))
LLOYD_MAX = Kernel({"quantizer": "lloyd_max"})
ENTROPY_CODED = Kernel(
    {"quantizer": "entropy_coded", "max_dimensions": 2} | _LINEAR | _ASCENT, (3, 4, 3, 2), {}, 1e-2
)
BFP = Kernel({"quantizer": "bfp", "method": "separate"} | _ASCENT)
