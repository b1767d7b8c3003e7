"""Results with values that a test chooses, and the figures that are drawn from them."""

import contextlib
from unittest import mock

import numpy as np
import scipy.optimize
import scipy.stats
import xarray as xr

from jcran.report import layout
from jcran.schemes.scheme import SCHEME_KEYS
from jcran.simulation.results import NO_LIMIT


def results_of(schemes, capacities, rates, status=0, stations=2, **others):
    """`rates` is [scheme, fronthaul, drop, user]. The others are given with their last axis."""
    axes, blank = ("scheme", "fronthaul_mbps", "drop"), np.zeros(rates.shape[:3])
    variables = {
        "rate_mbps": ((*axes, "user"), rates),
        "status": (axes, (blank + status).astype(int)),
        "iterations": (axes, blank),
        "overload_mbps": (axes, blank),
    }
    variables |= {name: ((*axes, *last), values) for name, (last, values) in others.items()}
    coords = {key: ("scheme", [each.as_stored()[key] for each in schemes]) for key in SCHEME_KEYS}
    coords["max_dimensions"] = "scheme", [each.max_dimensions or NO_LIMIT for each in schemes]
    coords |= {
        "scheme": [each.name for each in schemes],
        "fronthaul_mbps": np.array(capacities, float),
    }
    coords |= {
        "drop": np.arange(rates.shape[2]),
        "realisation": ("drop", np.arange(rates.shape[2])),
    }
    return xr.Dataset(variables, coords | {"station": np.arange(stations)})


def student_and_hall(samples):
    """The mean, and the outer ends of Student's interval and of Hall's, by finding its roots."""
    count, skewness = len(samples), scipy.stats.skew(samples)

    def cubic(s, level):  # of the mean's error over the samples' standard deviation
        return s + skewness * s**2 / 3 + skewness**2 * s**3 / 27 + skewness / 6 / count - level

    levels = np.array(scipy.stats.t.interval(0.95, count - 1)) / count**0.5
    roots = [scipy.optimize.brentq(cubic, -1e3, 1e3, (level,)) for level in levels]
    ends = samples.mean() - samples.std(ddof=1) * np.append(levels, roots)
    return samples.mean(), ends.min(), ends.max()


def curves(axes):
    """Each labelled line's x and y."""
    return {
        line.get_label(): line.get_xydata().T for line in axes.lines if line.get_label()[0] != "_"
    }


def bars(axes):
    """The heights of each labelled set of bars."""
    return {each.get_label(): each.datavalues for each in axes.containers}


def band(axes, index, x):
    """The lower and upper end of a curve's band."""
    points = axes.collections[index].get_paths()[0].vertices
    at_x = points[np.isclose(points[:, 0], x), 1]
    return at_x.min(), at_x.max()


@contextlib.contextmanager
def saved_figures():
    """The figures that are written meanwhile, by name."""
    figures, save = {}, layout.save

    def keep(parts, stem, *arguments):
        figures[stem.name] = parts[0]
        figures.update({f"{stem.name}_part{n}": part for n, part in enumerate(parts[1:], 2)})
        return save(parts, stem, *arguments)

    with mock.patch.object(layout, "save", keep):
        yield figures
