"""What makes a figure fit to print: its size, its legend, and one meaning for each look."""

import functools
import itertools
import re
import resource

import helpers
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from kernels import slow
from known_results import bars, curves, results_of, saved_figures
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from numpy.testing import assert_allclose

import jcran
from jcran import Scheme
from jcran.precoding import methods as precoders
from jcran.report import colours, figures, layout, looks, standard, sweep_figure
from jcran.report.appearance import APPEARANCES
from jcran.report.sizes import FIGURE_SIZES
from jcran.report.summary import summary_of
from jcran.schemes.scheme import TABLES

RECEIVERS = ("mmse", "sic")
CROWD = [
    Scheme(method, receiver=receiver, csi=csi)
    for method in ("separate", "sca", "_my." + "function_with_a_long_name" * 4)
    for receiver in RECEIVERS
    for csi in ("estimated", "perfect")
]


def random_results(schemes, capacities=(40, 80, 160), drops=6):
    rates = np.random.default_rng(0).exponential(size=(len(schemes), len(capacities), drops, 8))
    return results_of(schemes, capacities, rates, status=np.arange(drops) % 6 == 5)


def report(results, directory, size="screen"):
    with saved_figures() as drawn, jcran.figure_style(size):
        standard.write({"main": results}, {"main": summary_of(results)}, directory)
    return drawn


def sweep(tables, fields, directory, size="screen"):
    with saved_figures() as drawn, jcran.figure_style(size):
        sweep_figure.write(pd.concat(tables), fields, directory / "sweep")
    return drawn


def assert_printable(figure, size):
    row = FIGURE_SIZES[size]
    assert figure.get_figwidth() == row.width_inches
    with jcran.figure_style(size):
        figure.draw_without_rendering()
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 8
    texts = [
        t for a in figure.axes for t in (a.title, a.xaxis.label, a.yaxis.label) if t.get_text()
    ]
    boxes = [each.get_window_extent() for each in (*texts, *figure.findobj(Legend), *figure.texts)]
    for box in boxes:
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
    boxes += [axes.bbox for axes in figure.axes]
    assert [pair for pair in itertools.combinations(boxes, 2) if pair[0].overlaps(pair[1])] == []
    assert min(axes.bbox.height for axes in figure.axes) > 0.9 * figure.dpi


@pytest.mark.parametrize("size", ["ieee_column", slow("screen"), slow("ieee_page")])
def test_a_crowd_of_long_names_fits_every_size(size, tmp_path):
    drawn = report(random_results(CROWD), tmp_path, size)
    for figure in drawn.values():
        assert_printable(figure, size)
        for axes in figure.axes:
            shown = [to_hex(line.get_color()) for line in axes.lines if line.get_label()[0] != "_"]
            assert len(set(shown)) == len(shown) <= 7
    assert sum(len(curves(axes)) for axes in drawn["rate_vs_fronthaul"].axes) == len(CROWD)
    pdf = (tmp_path / "cdf.pdf").read_bytes()
    width_pt = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1])
    assert width_pt == pytest.approx(72 * FIGURE_SIZES[size].width_inches) and b"Type3" not in pdf


@pytest.mark.slow
def test_parts_that_another_size_needed_are_removed(tmp_path):
    results = random_results(CROWD[:8:2] + CROWD[1:8:2])
    report(results, tmp_path, "ieee_column")
    assert (tmp_path / "cdf_part2.png").exists()
    report(results, tmp_path, "ieee_page")
    assert not list(tmp_path.glob("*part*"))


def test_a_pdf_that_cannot_be_written_raises_the_systems_error(tmp_path):
    figure, limits = Figure(layout="constrained"), resource.getrlimit(resource.RLIMIT_FSIZE)
    figure.subplots().plot(*np.random.default_rng(0).random((2, 3000)), alpha=0.0001)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, limits[1]))  # which the PNG stays under
    try:
        with pytest.raises(OSError, match=r"File too large: .*a\.pdf"):
            layout.save([figure], tmp_path / "a")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.name for path in tmp_path.iterdir()] == ["a.png"]


def test_every_choice_has_its_words_and_no_two_share_a_colour():
    used = [each.colour for table in APPEARANCES.values() for each in table.values() if each.colour]
    used += [
        colours.BLUE,
        colours.GREY,
        *colours.OF_OWN_METHODS,
        *colours.OF_PAPER_STUDIES.values(),
    ]
    assert len(set(map(to_hex, used))) == len(used)
    for key, table in TABLES.items():
        downlink = precoders.METHODS.keys() if key == "method" else set()
        assert APPEARANCES[key].keys() == table.keys() | downlink
        plain = [name for name, each in APPEARANCES[key].items() if not each.colour]
        defaults = [getattr(Scheme, key)] + ["independent"] * (key == "compression")
        assert key == "receiver" or plain == defaults


@pytest.mark.parametrize("schemes", [CROWD[:2], CROWD[:8]], ids=["few", "many"])
def test_a_curve_that_a_user_adds_joins_the_only_legend(schemes):
    try:
        axes = jcran.plot_rate_cdf(random_results(schemes), 40)
        axes.plot([0, 1], [0, 1], label="Mine")
        axes.legend()
        (legend,) = axes.figure.findobj(Legend)
        assert len(legend.texts) == len(schemes) + 1 and legend.texts[-1].get_text() == "Mine"
    finally:
        plt.close("all")


def test_dashes_are_the_linear_receiver_and_nothing_else():
    schemes = [
        Scheme(receiver=receiver, clustering="disjoint", cluster_size=size, **quantizing)
        for receiver in RECEIVERS
        for size in (2, 6)
        for quantizing in ({}, {"quantizer": "uniform", "transform": "per_antenna"})
    ]
    lines = jcran.plot_rate_cdf(random_results(schemes), 40, ax=Figure().subplots()).lines
    assert [line.get_linestyle() for line in lines] == ["--"] * 4 + ["-"] * 4
    assert len({line.get_color() for line in lines}) == 8


def test_a_scheme_looks_the_same_beside_any_others():
    def look(scheme, *others):
        fields = looks.fields_of(random_results([*others, scheme]))
        return looks.looks_of(fields)[scheme.name] | {"label": ""}

    for receiver in RECEIVERS:
        scheme = Scheme(compression="wyner_ziv", receiver=receiver)
        assert look(scheme) == look(scheme, Scheme()) == look(scheme, Scheme("baseline"), Scheme())


def test_two_capacities_are_bars_of_two_colours(tmp_path):
    results = random_results([Scheme(receiver=each) for each in RECEIVERS], [120, np.inf])
    (axes,) = report(results, tmp_path)["rate_vs_fronthaul"].axes
    assert_allclose(list(bars(axes).values()), results.rate_mbps.sum("user").mean("drop") / 2)
    assert len({bar.get_facecolor() for bar in axes.patches}) == 2 and not axes.lines
    assert [label.get_text() for label in axes.get_xticklabels()] == ["120", "unlimited"]


def test_a_cdfs_band_never_falls():
    """Where one drop alone rises, the interval widens faster than its middle moves."""
    middle = 2 + np.arange(6.0)[:, None] + np.linspace(0, 0.9, 4)[None]
    rates = np.hstack([np.ones((6, 8)), middle, np.full((6, 8), 9)])
    axes = jcran.plot_rate_cdf(
        results_of([Scheme()], [1], rates[None, None]), ax=Figure().subplots()
    )
    corners = pd.DataFrame(axes.collections[0].get_paths()[0].vertices).groupby(0)[1]
    for end in (corners.min(), corners.max()):
        assert end.is_monotonic_increasing and end.between(0, 1).all()
    assert (corners.max() - corners.min()).max() > 0.2


def test_axes_fit_the_data():
    rates = np.append(np.linspace(0, 10, 99), 500) * np.ones((2, 1, 2, 1))
    schemes = [Scheme(clustering="disjoint", cluster_size=size) for size in (2, 6)]
    results = results_of(schemes, [60], rates * np.array([1, 1.1]).reshape(2, 1, 1, 1))
    assert 10 < jcran.plot_rate_cdf(results, ax=Figure().subplots()).get_xlim()[1] < 13
    assert jcran.plot_rate_vs_cluster_size(results, ax=Figure().subplots()).get_ylim()[0] > 450


def test_curves_that_nearly_coincide_get_their_paired_gain(tmp_path):
    schemes = [Scheme("sca", c, r) for c in ("single_user", "wyner_ziv") for r in RECEIVERS]
    rates = random_results(schemes[:2], drops=17).rate_mbps.values
    factors = np.array([[1.01, 1.02, 1.03], [1.1, 1.2, 1.3]])[..., None, None]
    status = np.zeros((4, 3, 17))
    status[2, :, 0] = 2
    results = results_of(schemes, [40, 80, 160], np.vstack([rates, factors * rates]), status)
    (axes,) = report(results, tmp_path)["paired_gain"].axes
    assert_allclose(curves(axes)["Wyner-Ziv, linear"], [[40, 80, 160], [1, 2, 3]])
    assert_allclose(curves(axes)["Wyner-Ziv, SIC"][1], [10, 20, 30])
    assert axes.get_title() == "Reference: Single-user, same receiver\n3 of 204 drops failed"
    assert np.ptp(axes.collections[0].get_paths()[0].vertices[:, 1]) == pytest.approx(2)
    shown = figures.Shown(results, summary_of(results), results.scheme.values.tolist())
    (figure,) = layout.draw(figures.gain_by_percentile(shown, [80]))
    assert_allclose(curves(figure.axes[0])["Wyner-Ziv, SIC"], [range(5, 100, 10), [20] * 10])
    rates[..., 0] = np.where(np.arange(17) < 6, 0, rates[..., 0])  # so the 5th percentile may be 0
    silent = results_of(schemes, [40, 80, 160], np.vstack([rates, factors * rates]))
    shown = figures.Shown(silent, summary_of(silent), shown.schemes)
    (axes,) = layout.draw(figures.gain_by_percentile(shown, [80]))[0].axes
    assert [len(each) for each in axes.collections[1].get_segments()] == [0] + [2] * 9
    assert axes.get_title().endswith("2 of 20 values have no interval")
    assert "paired_gain" not in report(results.isel(scheme=[1, 3]), tmp_path)


@pytest.mark.parametrize("size", ["screen", "ieee_column"])
def test_a_sweep_has_a_panel_for_each_value_of_the_other_keys(size, tmp_path):
    results, tables = random_results([Scheme(receiver=each) for each in RECEIVERS], [120, 320]), []
    for power, antennas in itertools.product((3, 13, 23), (2, 4)):
        table = summary_of(results.assign(rate_mbps=results.rate_mbps * power * antennas))
        table.insert(0, "scenario.bs_antennas", antennas)
        table.insert(0, "scenario.power_dbm", power)
        tables.append(table)
    figure = sweep(tables, looks.fields_of(results), tmp_path, size)["sweep"]
    assert_printable(figure, size)
    last = figure.axes[3]
    assert last.get_title().startswith("BS antennas: 4, fronthaul per cell: 320 Mbps")
    assert last.get_xlabel() == "Power (dBm)"
    rate = results.rate_mbps[1, 1].sum("user").mean().item() / 2
    assert_allclose(curves(last)["SIC"], [[3, 13, 23], 4 * rate * np.array([3, 13, 23])])
    assert [text.get_text() for text in figure.legends[0].texts] == ["Linear", "SIC"]


@pytest.mark.parametrize(
    ("key", "values", "drawn"),
    [
        ("cluster_size", [1, 2, 3], ["Joint, SIC"]),
        ("method", ["sca", "lbfgs"], ["Joint, cluster size 1", "Joint by L-BFGS, cluster size 1"]),
    ],
)
def test_a_swept_key_of_the_schemes_is_the_axis_or_the_legend(key, values, drawn, tmp_path):
    jobs = [random_results([Scheme(clustering="disjoint", **{key: v})], [60]) for v in values]
    tables = [
        pd.DataFrame({key: [v]}).join(summary_of(job)) for v, job in zip(values, jobs, strict=True)
    ]
    (axes,) = sweep(tables, pd.concat(map(looks.fields_of, jobs)), tmp_path)["sweep"].axes
    assert list(curves(axes) | bars(axes)) == drawn


@pytest.mark.parametrize(
    "values", [[f"some/long/folder/of/channels/{n}.npy" * 4 for n in range(3)], [1e-5, 1e-4, 1e-3]]
)
def test_the_ticks_of_a_sweep_stand_apart(values, tmp_path):
    results = random_results([Scheme()], [60])
    tables = [pd.DataFrame({"key": [value]}).join(summary_of(results)) for value in values]
    figure = sweep(tables, looks.fields_of(results), tmp_path, "ieee_column")["sweep"]
    assert_printable(figure, "ieee_column")
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) == 3 and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))


def test_schemes_that_differ_only_in_a_number_share_a_panel(tmp_path):
    results = random_results([Scheme(max_dimensions=cap) for cap in (None, 2, 1)])
    (axes,) = report(results, tmp_path)["rate_vs_fronthaul"].axes
    assert list(curves(axes)) == ["Joint", "At most 2 dimensions", "At most 1 dimension"]
    assert len({line.get_color() for line in axes.lines}) == 3
    assert len({line.get_marker() for line in axes.lines}) == 3


def test_the_style_sizes_a_figure_of_ones_own_and_is_then_undone():
    before = dict(mpl.rcParams)
    try:
        with jcran.figure_style("ieee_column"):
            few = jcran.plot_rate_cdf(random_results(CROWD[8:]), 40)
            many = jcran.plot_rate_cdf(random_results(CROWD), 40)
            few.figure.draw_without_rendering()
            assert few.get_legend().get_window_extent().width < few.bbox.width
            assert_printable(many.figure, "ieee_column")
    finally:
        plt.close("all")
    assert dict(mpl.rcParams) == before
    with pytest.raises(ValueError, match="figure_size must be one of screen, ieee_column"):
        jcran.figure_style("ieee")


@pytest.mark.slow
def test_a_run_keeps_its_size_unless_redrawn_at_another(tmp_path):
    def pixels(name):
        return plt.imread(tmp_path / name).shape[1]

    run = functools.partial(helpers.run, figures=True)
    sweep = "-m", *helpers.TINY, "seed=0,1", "hydra.sweep.dir=."
    assert "warning" not in run(tmp_path, *sweep, "figure_size=ieee_column").stdout
    assert pixels("sweep.png") == pixels("0/cdf.png") == 1050
    for action, name in (("redraw=0", "0/cdf.png"), ("merge=.", "sweep.png")):
        assert "warning" not in run(tmp_path, action, "figure_size=ieee_page").stdout
        assert pixels(name) == 2148
        run(tmp_path, action)
        assert pixels(name) == 1050
    run(tmp_path, *sweep, "figure_size=screen")
    assert pixels("sweep.png") == pixels("0/cdf.png") == 1125
