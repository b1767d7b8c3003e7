"""A planner's own sites: the file as people save it, and the network that it gives."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import CLOSED_FORM, run
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran.network.sites import read_sites
from jcran.network.sources import open_source
from jcran.simulation.plan import make_plan

pytestmark = pytest.mark.usefixtures("in_tmp_path")

PLAIN = """name,x_m,y_m,azimuth_deg,height_m,fronthaul_mbps
Église,0,0,90,30,1200
=B,400.5,-100,0,12.5,300
C,1250,300,200,,600
"""
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")


def saved(content, name="sites.csv"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


FORMS = {
    "plain": PLAIN,
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1200", "1.200").replace("1250", "1\xa0250,0"),
    "quoted thousands": PLAIN.replace("1200", '"1,200"'),
    "tabs in UTF-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "BOM and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Windows": EUROPEAN.encode("cp1252"),
    "titles": "sep=;\nSites, north; 2024\n\n" + EUROPEAN + ";;;;;\n# checked\n",
    "units row": PLAIN.replace("x_m", "x")
    .replace("mbps\n", "mbps\n,km,m,°,,\n")
    .replace("400.5", ".4005")
    .replace("1250", "1.25"),
    "spaces": PLAIN.replace(",,", ",-,").replace(",", "   "),
    "savetxt": "# " + PLAIN.replace(",,", ",nan,").replace(",", " ").replace("600", "6e+02 "),
    "minus": PLAIN.replace("-", "\N{MINUS SIGN}"),
    "units": "ID|Site name|X [km]|Northing|Bearing (°)|HEIGHT|Fronthaul (Gbit/s)|Owner\n"
    "1|Église|0|0|90°|30 m|1.2|a\n2|=B|0.4005|-100|360|12.5|0.3|b\n3|C|1.25|300|-160|n/a|0.6",
}


@pytest.mark.parametrize("form", FORMS)
def test_every_saved_form_gives_the_same_sites(form):
    sites = read_sites(saved(FORMS[form]))
    assert_allclose(sites.positions_m, [0, 400.5 - 100j, 1250 + 300j])
    assert_allclose(np.exp(1j * sites.boresight_rad), np.exp(1j * np.deg2rad([0, 90, -110])))
    assert_allclose(sites.height_m, [30, 12.5, np.nan])
    assert_allclose(sites.fronthaul_mbps, [1200, 300, 600])
    assert sites.names.tolist() == ["Église", "=B", "C"] and not sites.warnings


@pytest.mark.parametrize(
    "text",
    [
        "lat,lon\n-60,179.995\n-59.99,179.995\n-60,-179.995",
        "Longitude;Latitude;x;y\n179,995;-60;1;1\n179,995;-59,990;2;2\n180,005;-60;3;3",
        "lat,lng\n60° S,179.995° E\nS 59.99,E179.995\n60S,179.995W",
    ],
)
def test_degrees_become_metres_on_the_ellipsoid(text):
    # At 60 degrees, one of latitude is 111,412 m long and one of longitude 55,800 m.
    assert_allclose(read_sites(saved(text)).positions_m, [0, 1114.12j, 558.0], atol=0.06)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no row names the columns x_m and y_m"),
        ("0,0\n500,0", "Add such a header"),
        ("x,y\n", "from 1 to 1000 sites, not 0"),
        ("x,y\n0,0\n500,far", "line 3: y 'far' is not a number"),
        ("x,y\n0,0\n500,inf", "line 3: y 'inf' is not a number"),
        ("x,y\n0,0\n500", "line 3 has no y"),
        ("x,y\n0,0\n500,5,0,5", "line 3 has more cells than the header"),
        ("x;y\n0;0\n1.250;0", "line 3: x '1.250' could be 1.25 or 1250"),
        ('x,y\n0,0\n"1,250",0', "line 3: x '1,250' could be 1.25 or 1250"),
        ("x,y,fronthaul\n0,0,100\n500,0,", "line 3 has no fronthaul"),
        ("id,x,y\nA,0,0\nB,500,0\nTotal:,500,0", "line 4 looks like a total"),
        ("x_m,y\nkm,m\n0,0", "x_m has a second unit, km"),
        ("x y azimuth height\n0 0 30", "line 2 has fewer cells than the header"),
        ("x,y,fronthaul\n0,0,0", "zero at every site"),
        ("x,y,height\n0,0,-3", "line 2: height '-3' must be from 0 to 1000 m"),
        ("x,y,x_km\n0,0,0", "x and x_km say the same"),
        ("x,y\n0,0\n500,0\n0,0", "lines 2 and 4 have the same position and azimuth"),
        ("x,y\n13.40,52.52\n13.41,52.53", "If the positions are in degrees"),
        ("lat,lon\n139.7,35.7", "lat '139.7' must be from -90 to 90"),
        ("lat,lon\n52°31'12\"N,13.4", "Use decimal degrees"),
        ("lat,lon\n52.5,13.4\n-52.5,-166.6\n52.51,13.4", "line 3 is .* km from the middle"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line(content, message):
    with pytest.raises(ValueError, match=f"scenario.sites_file sites.csv: .*{message}"):
        read_sites(saved(content))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,heigth\n0,0,30", "heigth of sites.csv is not read. Is it the height?"),
        ("x,y,Fronthaul MB/s\n0,0,30", "Is it the fronthaul?"),
        ("id,x,y\n#1,0,0\n# old,500,0", "line 3 of sites.csv starts with #, but is read"),
        ("x,y,az\n0,0,0\n500,0,0\n503,0,120", "lines 3 and 4 of sites.csv are 3 m apart"),
        ("x,y\n0,0\n1.5,2", "lie within 2 m"),
    ],
)
def test_a_doubtful_file_gets_a_warning(text, message):
    (warning,) = read_sites(saved(text)).warnings
    assert message in warning


@pytest.mark.filterwarnings("ignore:scenario.rician_factor_db is 100")
def test_each_sector_has_its_sites_place_direction_height_and_share_of_fronthaul():
    network = jcran.Network(
        sites_file=saved(PLAIN),
        users_per_cell=4,
        shadowing_db=0,
        bs_height_m=50,
        fading="rician",
        rician_factor_db=100,
    )
    problem = jcran.draw_problem(network, None, 40)
    assert network.stations == 9 and network.users == 36
    assert_allclose(10 * problem.capacity[0], np.repeat([400, 100, 200], 3))
    assert_allclose(jcran.draw_problem(network, 70, 1).capacity, 0.3 * problem.capacity[:1])
    users = open_source(network, 0, True).draw(0, 40).positions_m + (625 + 100j)
    masts = np.array([0, 400.5 - 100j, 1250 + 300j])
    offset = users[:, None] - masts.repeat(3)[:, None]
    bearing = np.rad2deg(np.arctan2(offset.real, offset.imag))
    azimuth = np.array([90, 210, 330, 0, 120, 240, 200, 320, 80])[:, None]
    pattern = np.minimum(12 * (((bearing - azimuth + 180) % 360 - 180) / 70) ** 2, 20)
    distance = np.hypot(abs(offset), np.repeat([30, 12.5, 50], 3)[:, None])
    expected = 14 - 128.1 - 37.6 * np.log10(distance / 1000) - pattern
    assert_allclose(20 * np.log10(abs(problem.channel[..., 0, 0])), expected, atol=1e-3)
    reach = abs(masts[:, None] - masts).max(1).repeat(3)[:, None] / np.sqrt(3)
    assert 0.95 < (abs(offset) / reach).min(1).max() <= 1


def test_users_are_uniform_where_discs_overlap():
    network = jcran.Network(
        sites_file=saved("x,y\n-50,0\n50,0"),
        sectors=1,
        users_per_cell=5,
        coverage_radius_m=300,
        min_distance_spacings=1e-3,
        association="nearest",
    )
    users = open_source(network, 0, True).draw(0, 600).positions_m
    area = 2 * (300**2 * np.arccos(-50 / 300) + 50 * np.sqrt(300**2 - 50**2))
    assert (abs(users) < 200).mean() == pytest.approx(np.pi * 200**2 / area, abs=0.02)


def test_rows_at_one_position_are_its_sectors():
    text = "x,y,azimuth\n0,0,0\n0,0,180\n500,0,\n0,500,45"
    placed = make_plan(jcran.Study(jcran.Network(sites_file=saved(text)))).source.layout
    assert_array_equal(placed.is_sector, [1, 1, 0, 1])
    assert placed.masts == 3 and placed.mast[0] == placed.mast[1]


def test_a_cell_free_network_takes_its_bss_from_a_file():
    scenario = jcran.CellFree(sites_file=saved(PLAIN), users=4, side_m=1300)
    problem = jcran.draw_problem(scenario, None, 1)
    assert_allclose(20 * problem.capacity, [[1200, 300, 600]])
    with pytest.raises(ValueError, match=r"scenario.side_m must be at least 1250"):
        jcran.draw_problem(dataclasses.replace(scenario, side_m=1000), 60, 1)


def test_the_planning_experiment_maps_the_files_sites(tmp_path):
    name = saved(EUROPEAN, "my sites (1).csv")
    arguments = ["experiment=planning", f"scenario.sites_file={name}", "scenario.sectors=1"]
    arguments += ["drops=2", "fronthaul_mbps=null", CLOSED_FORM, "upper_bound=false"]
    arguments += ["split=[given,equal]", "hydra.run.dir=run", "export=mat"]
    assert "warning" not in run(tmp_path, *arguments, figures=True).stdout
    assert_allclose(
        jcran.load_results("run").mast_m, [[0, 0], [400.5, -100], [1250, 300]], atol=1e-9
    )
    links = pd.read_csv("run/links.csv")
    assert links.site.tolist() == ["Église", "'=B", "C"] * 2 and Path("run/map.png").exists()
    assert_allclose(links.capacity_mbps, [1200, 300, 600, 700, 700, 700])
    saved(PLAIN, name)
    run(tmp_path, *arguments)
    saved(PLAIN.replace("1250", "1251"), name)
    assert "sites_file was" in run(tmp_path, *arguments, succeeds=False).stderr


def test_a_sweep_over_files_of_different_sizes_merges(tmp_path):
    saved(PLAIN), saved("x,y\n0,0\n300,0", "two.csv"), saved("id,x,y\n7,0,0\n8,0,300", "ids.csv")
    files = "scenario.sites_file=sites.csv,two.csv,ids.csv"
    small = ["scenario.sectors=1", "drops=2", "receiver=sic", CLOSED_FORM]
    run(tmp_path, "-m", files, *small, "fronthaul_mbps=60", "hydra.sweep.dir=sweep")
    merged = jcran.merge_sweep("sweep")
    assert merged.results.site.sel({"scenario.sites_file": "ids.csv"})[1] == "8"
    assert (merged.summary.cell_rate_mbps > 0).sum() == 3


def test_fronthaul_that_no_scheme_uses_gets_a_warning():
    network = jcran.Network(sites_file=saved(PLAIN), sectors=1, users_per_cell=2)
    study = jcran.Study(network, jcran.Scheme("toy_methods.every_antenna", split="equal"), drops=1)
    with pytest.warns(jcran.InputWarning, match="each site .* no scheme has split given"):
        jcran.simulate(study)
    with pytest.raises(ValueError, match=r"unless scenario.sites_file has a column"):
        jcran.draw_problem(jcran.Network(), None, 1)
