"""A planner's own sites: the file as people save it, and the network that it gives."""

import dataclasses
import json
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import yaml
from helpers import CLOSED_FORM, run
from numpy.testing import assert_allclose, assert_array_equal

import jcran
from jcran.network import sites as sites_package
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


def read_sites(path, sectors=1, **keys):
    return sites_package.read_sites(jcran.Network(sites_file=path, **keys), sectors)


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
        "lat;lon\n60°00'00\"S;179°59'42\"E\n59° 59,4' S;179:59:42,0\n"
        "-60 0 0;W 179º59\u203242\u2033",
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
        ("x,y\n", "no site under the header on line 1"),
        ("x,y\n0,0\n500,far", "line 3: y 'far' is not a number"),
        ("x,y\n0,0\n500,inf", "line 3: y 'inf' is not a number"),
        ("x,y\n0,0\n500", "line 3 has no x or no y"),
        ("x,y\n0,0\n500,5,0,5", "line 3 has more cells than the header"),
        ("x;y\n0;0\n1.250;0", "line 3: x '1.250' could be 1.25 or 1250"),
        ('x,y\n0,0\n"1,250",0', "line 3: x '1,250' could be 1.25 or 1250"),
        ("x,y,fronthaul\n0,0,100\n500,0,", "line 3 has no fronthaul"),
        ("id,x,y\nA,0,0\nB,500,0\nTotal:,500,0", "line 4 looks like a total"),
        ("x_m,y\nkm,m\n0,0", "x_m has a second unit, km"),
        ("x y azimuth height\n0 0 30", "line 2 has fewer cells than the header"),
        ("x,y,fronthaul\n0,0,0", "zero at every site"),
        ("x,y,height\n0,0,-3", "line 2: height '-3' must be from 0 to 1000 m"),
        ("x,y,x_km\n0,0,0", "x and x_km may both be the x: set scenario.columns.x=x,"),
        ("x,y,height\n0,0,9\n500,0,9\n0,0,12", "line 2 and line 4 .* differ in height"),
        ("site,x,y\nA,0,0\nB,0,0", "line 2 and line 3 .* scenario.columns.site=none"),
        ("x,y\n13.40,52.52\n13.41,52.53", "line 2. If the positions are in degrees"),
        ("lat,lon\n139.7,35.7", "lat '139.7' must be from -90 to 90"),
        ("lat,lon\n52°61'12\"N,13.4", "line 2: lat .* is not a number or an angle"),
        ("lat,lon\n52°31.5'12\",13.4", "is not a number or an angle"),
        ("lat,lon\nS -52.5,13.4", "is not a number or an angle"),
        ("x,y,Fronthaul MB/s\n0,0,30", "may be in bytes"),
        ("x,y\n1492000,6894000\n1492500,6894000", "line 2 cannot be UTM. Set scenario.crs"),
        ("x,y\n-14000,6711000", "line 2 cannot be UTM"),
        ("easting,northing\n1492000,6894000", "line 2 cannot be UTM"),
        ("Breite,Länge\n52.5,13.4", "columns.longitude=.Länge. scenario.columns.latitude=Breite"),
        (
            "name,x,y\nStation,0,0\nMar\0ket,500,0\n" + "Harbour,0,900\n" * 9,
            "line 3 holds a zero byte",
        ),
        ("a,b,c\n1,2,3", "The columns of line 1 are: a, b, c"),
        ("lat,lon\n52.5,13.4\n-52.5,-166.6\n52.51,13.4", "line 3 is off the map, or over 250 km"),
        (b"PK\x03\x04" + bytes(99), "workbook"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line(content, message):
    with pytest.raises(ValueError, match=f"scenario.sites_file sites.csv: .*{message}"):
        read_sites(saved(content))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y\n0,0\n500,0\n0,0", "1 rows of sites.csv repeat a sector"),
        ("id,x,y\n#1,0,0\n# old,500,0", "line 3 of sites.csv starts with #, but is read"),
        ("x,y\n0,0\n1.5,2", "lie within 2 m"),
    ],
)
def test_a_doubtful_file_gets_a_warning(text, message):
    (warning,) = read_sites(saved(text)).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("gbk", ["东站", "西湖广场", "人民医院"]),
        ("cp1251", ["Вокзал", "Рынок", "Площадь"]),
        ("cp1252", ["São João", "Praça", "Sé"]),
        ("utf-16-le", ["Łódź", "Poznań", "Gdańsk"]),
    ],
)
def test_names_survive_the_encodings_that_excel_saves(encoding, names):
    text = "name;x;y\r\n" + "".join(f"{name};{500 * i};0\r\n" for i, name in enumerate(names))
    assert read_sites(saved(text.encode(encoding))).names.tolist() == names


def workbook(merged=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save("sites.xlsx")
    return "sites.xlsx"


def test_a_workbook_gives_its_numbers_its_text_and_its_merged_cells():
    rows = [["Sites in 2026"], [], ["Site", "x (km)", "y", "Azimuth", "Height"]]
    rows += [[7, 1.255, 0, 0, "12,5"], [None, None, None, 180, 20], ["B", 0, 1e3, "omni", None]]
    path = workbook(["A4:A5", "B4:B5", "C4:C5"], notes=[["Read me"]], cells=rows)
    sites = read_sites(path, 3)
    assert_allclose(sites.positions_m, [1255, 1255, 1e3j])
    assert_allclose(sites.height_m, [12.5, 20, np.nan])
    assert sites.names.tolist() == ["7", "7", "B"] and sites.places[2] == "row 6"


def open_document(*rows, spanned=1):
    cell = (
        f'<table:table-cell office:value-type="string" table:number-rows-spanned="{spanned}">'
        "<text:p>{}</text:p></table:table-cell>"
    )
    rows = "".join(
        f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in rows
    )
    with zipfile.ZipFile("sites.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        file.writestr("content.xml", f'<table:table table:name="sites">{rows}</table:table>')
    return "sites.ods"


def test_an_open_document_sheet_is_read_unless_its_merged_cells_would_be_lost():
    rows = ["x", "y", "height"], [0, 0, 12], [900, 0, 20]
    assert_allclose(read_sites(open_document(*rows), 1).height_m, [12, 20])
    with pytest.raises(ValueError, match=r"merged over rows\. Save it as \.xlsx"):
        read_sites(open_document(*rows, spanned=2), 1)


def test_a_workbook_of_two_lists_asks_which():
    path = workbook(north=[["x", "y"], [0, 900]], south=[["x", "y"], [0, -900]])
    with pytest.raises(ValueError, match=r"scenario\.sheet to one of .*: north, south"):
        read_sites(path)
    assert read_sites(path, sheet="south").positions_m == -900j
    with pytest.raises(ValueError, match="damaged, locked, or no workbook"):
        read_sites(saved(Path(path).read_bytes()[:900], path))


def geojson(points, kind="Point", **members):
    features = [
        {
            "geometry": {"type": kind, "coordinates": point},
            "properties": {"lat": 0, "lon": 0, "Antenna ht": 12.125},
        }
        for point in points
    ]
    return saved(json.dumps({"features": features} | members), "sites.geojson")


def mercator_m(latitude, longitude):
    return 6378137 * np.radians(longitude), 6378137 * np.arctanh(np.sin(np.radians(latitude)))


def test_web_mercator_is_not_taken_for_utm_where_their_numbers_look_alike():
    paris = [(48.8566, 2.3522), (48.8606, 2.3376)]
    rows = "\n".join("{},{}".format(*mercator_m(*each)) for each in paris)
    with pytest.raises(ValueError, match=r"may be UTM or Web Mercator\. Set scenario\.crs"):
        read_sites(saved("x,y\n" + rows))
    first, second = read_sites(saved("x,y\n" + rows), 1, crs=3857).positions_m
    assert_allclose(abs(second - first), np.hypot(0.0146 * 73.4e3, 0.004 * 111.2e3), rtol=0.01)
    for header, crs in (("x,y", "local"), ("Easting,Northing", None), ("UTM_X,UTM_Y", None)):
        sites = read_sites(saved(header + "\n452300,5411700\n452600,5412100"), 1, crs=crs)
        assert_allclose(np.diff(sites.positions_m), 300 + 400j)


def test_geojson_and_web_mercator_give_the_metres_of_the_same_degrees():
    degrees = [(52.52, 13.405), (52.5236, 13.4115), (52.5163, 13.3977)]
    expected = read_sites(
        saved("lat,lon\n" + "\n".join(f"{a},{b}" for a, b in degrees))
    ).positions_m
    mercator = [mercator_m(*each) for each in degrees]
    on_map = saved("x,y\n" + "\n".join(f"{x},{y}" for x, y in mercator), "map.csv")
    for crs in (3857, "EPSG:3857"):
        assert_allclose(read_sites(on_map, crs=crs).positions_m, expected, atol=1e-3)
    assert abs(np.diff(read_sites(on_map, crs="local").positions_m)[0] / expected[1]) > 1.6
    sites = read_sites(geojson([[lon, lat, 34] for lat, lon in degrees]))
    assert_allclose(sites.positions_m, expected, atol=1e-3)
    assert_allclose(sites.height_m, 12.125)
    named = {"properties": {"name": "urn:ogc:def:crs:EPSG::3857"}}
    assert_allclose(read_sites(geojson(mercator, crs=named)).positions_m, expected, atol=1e-3)
    with pytest.raises(ValueError, match="feature 1 is a LineString"):
        read_sites(geojson([mercator], "LineString"))
    with pytest.raises(ValueError, match=r"scenario\.crs must be local or a map's EPSG code"):
        read_sites(on_map, crs=12)


def test_a_map_in_feet_gives_metres():
    sites = read_sites(saved("x,y\n984250,200000\n984250,201000"), crs=2263)  # New York
    assert_allclose(sites.positions_m, [0, 304.8j], atol=0.05)


@pytest.mark.parametrize(
    "header",
    [
        "cell_lat,cell_lon,tx_ant_azimuth,Antenna ht,Tower ht",
        "Sitelat,Sitelng,Azimute,TxAntHeight (m),Band",
        "纬度,经度,方位角,挂高,频段",
        "Latitude (WGS84),Longitude (WGS84),Bearing,Mast height,Weight",
    ],
)
def test_real_headers_are_read(header):
    sites = read_sites(saved(f"{header}\n-60,10,90,30,44\n-59.99,10,0,20,44"))
    assert_allclose(sites.positions_m, [0, 1114.12j], atol=0.06)
    assert_allclose([sites.boresight_rad, sites.height_m], [[0, np.pi / 2], [30, 20]], atol=1e-9)


@pytest.mark.parametrize(
    ("title", "key", "field", "value"),
    [
        ("heigth", "height", "height_m", 30),
        ("Tower ht, AGL (ft)", "height", "height_m", 9.144),
        ("Backhaul [Gbit/s]", "fronthaul", "fronthaul_mbps", 30e3),
        ("Hauptstrahlrichtung", "azimuth", "boresight_rad", np.pi / 3),
    ],
)
def test_a_column_that_may_be_meant_stops_the_run_with_keys_that_work(
    title, key, field, value, tmp_path
):
    path = saved(f"x;y;{title};Owner\n0;0;30;A")
    message = run(tmp_path, f"scenario.sites_file={path}", succeeds=False).stderr
    assert f"are: x, y, {title}, Owner" in message
    read, unread = re.search(r"set (.*) to read it, or (\S+)\. ", message).groups()
    for typed, expected in ((read, value), (unread, np.nan)):
        config = yaml.safe_load(run(tmp_path, *shlex.split(typed), "--cfg", "job").stdout)
        found = getattr(read_sites(path, columns=config["scenario"]["columns"]), field)
        assert_allclose(np.nan if found is None else found, expected)
    with pytest.raises(ValueError, match=f"columns.{key} is other, but no column has that title"):
        read_sites(path, columns={key: "other"})


SECTORS = [
    (name, x + 12 * k, 9 * k, azimuth)
    for name, x in (("A", 0), ("B", 600))
    for k, azimuth in enumerate((20, 140, 260))
]


def rows_of(header, rows):
    return saved("\n".join([header, *(",".join(map(str, row)) for row in rows)]))


def test_the_rows_of_a_site_are_its_sectors_and_their_bands_are_merged():
    path = rows_of("Site,x,y,Azimuth,Band", [(*row, band) for band in (8, 18) for row in SECTORS])
    with pytest.warns(jcran.InputWarning, match="6 rows .* are merged: line 8 repeats line 2"):
        assert jcran.draw_problem(jcran.Network(sites_file=path), 60, 1).capacity.shape == (1, 6)
    sites = read_sites(saved(Path(path).read_text().replace("A,12", "a,12")), 3)
    assert_allclose(sites.positions_m, [x + 1j * y for _, x, y, _ in SECTORS])
    assert_allclose(sites.masts_m, np.repeat([12 + 9j, 612 + 9j], 3))


def test_the_results_give_the_sectors_of_a_site_one_mast():
    network = jcran.Network(sites_file=rows_of("Site,x,y,Azimuth", SECTORS), users_per_cell=1)
    results = jcran.simulate(
        jcran.Study(network, jcran.Scheme("toy_methods.every_antenna"), drops=1)
    )
    assert_allclose(results.mast_m, np.repeat([[12, 9], [612, 9]], 3, 0))


def test_rows_that_may_be_sectors_or_sites_ask_which():
    path = rows_of("name,x,y,azimuth", [(f"{name}{az}", x, y, az) for name, x, y, az in SECTORS])
    with pytest.raises(ValueError, match=r"line 2 and line 3 are 15 m apart.*scenario\.sectors=1"):
        read_sites(path, 3)
    assert jcran.Network(sites_file=path, sectors=1).stations == 6
    assert jcran.Network(sites_file=path, columns={"site": "name"}).stations == 18


def test_the_access_points_of_one_building_stay_apart():
    path = rows_of("site,x,y", [("Hall", 30 * k, 0) for k in range(4)])
    assert len(read_sites(path, None).positions_m) == 4


def test_an_omnidirectional_cell_shares_a_masts_users_with_its_sectors():
    path = rows_of("x,y,azimuth", [(0, 0, azimuth) for azimuth in (0, 120, 240, "omni")])
    network = jcran.Network(sites_file=path, users_per_cell=2)
    users = open_source(network, 0, True).draw(0, 100).positions_m.reshape(100, 4, 2)
    assert abs(np.angle(users[:, 0] / 1j)).max() <= np.pi / 3
    assert abs(np.mean(users[:, 3] / abs(users[:, 3]))) < 0.2  # in all directions
    rows_of("x,y,azimuth", [(0, 0, azimuth) for azimuth in (0, 1e-4, 2e-4, 180)])
    with pytest.raises(ValueError, match="hardly any user joins, on line 3"):
        jcran.draw_problem(network, 60, 1)


def test_a_centre_and_a_radius_choose_whole_sites_from_a_register():
    """Sites stand 0.01 degrees apart, and their third sector is 22 m north of the others."""
    rows = [
        (
            f"S{i}-{j}",
            round(59 + i / 100 + 2e-4 * (k == 2), 4),
            10 + j / 100,
            120 * k,
            "?" if i < 9 else 25,
        )
        for i in range(101)
        for j in range(20)
        for k in range(3)
    ]
    path = rows_of("site,lat,lon,azimuth,height", [*rows, ("lost", "", "", 0, 0)])
    for centre in ([59.5, 10.1], "S50-10"):
        sites = read_sites(path, 3, centre=centre, radius_m=1120)
        assert (
            sites.names.tolist()
            == np.repeat(["S49-10", "S50-9", "S50-10", "S50-11", "S51-10"], 3).tolist()
        )
        assert "1 rows of sites.csv have no position" in sites.warnings[0]
    for keys, message in (
        (
            {"centre": [10.1, 59.5], "radius_m": 900},
            r"as \[latitude, longitude\]. The nearest, on line",
        ),
        ({"centre": "S50-10"}, "together"),
        ({"centre": "nowhere", "radius_m": 900}, "no site has that name"),
        ({"centre": [59.5, 10.1], "radius_m": 1e5}, "6060 rows, .* scenario.radius_m"),
    ):
        with pytest.raises(ValueError, match=message):
            read_sites(path, **keys)


def test_a_part_of_a_list_of_sectors_is_one_too():
    path = rows_of("x,y,azimuth", [(0, 0, 10), (5000, 0, 0), (5000, 0, 180)])
    assert jcran.Network(sites_file=path, centre=[0, 0], radius_m=100).stations == 1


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
