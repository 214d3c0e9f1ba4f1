"""`import-firms`, on made-up detections."""

import bz2
import csv
import gzip
import io
import itertools
import json
import math
import re
import tarfile
import zipfile

import numpy as np
import pytest
from scipy.sparse import coo_array, csgraph
from scipy.spatial.distance import cdist

import hcjax
from hcjax.io import archives, decoding, globe
from hcjax.missions.fire.firms import geography
from hcjax.scenarios.scenario_files import load_scenario, to_mapping

# A fire of three pixels, two lone pixels, and a weak one.
MODIS = """\
latitude,longitude,brightness,scan,track,acq_date,acq_time,satellite,confidence,frp,daynight
45.010,7.000,310.5,1.0,1.0,2025-03-04,0228,T,85,100.5,N
45.000,7.000,310.5,1.0,1.0,2025-03-04,0228,T,60,20.0,N
45.000,7.015,310.5,1.2,1.1,2025-03-04,0233,T,10,9.5,N
46.000,7.000,310.5,1.0,1.0,2025-03-05,0228,T,90,60.0,N
45.000,9.000,310.5,2.0,1.4,2025-03-25,0228,T,45,40.0,N
44.000,5.000,310.5,1.0,1.0,2025-03-03,0228,T,20,5.0,N
"""
FILTERS = ("--start_date=2025-03-04", "--end_date=2025-03-20", "--min_confidence=nominal")


@pytest.fixture
def attempt(tmp_path, hcjax_cli):
    def call(content, *flags):
        path = tmp_path / "fires.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hcjax_cli("import-firms", path, f"--out={tmp_path}/out.json", "--overwrite", *flags)

    return call


@pytest.fixture
def imported(tmp_path, attempt):
    def call(content, *flags):
        status, _, errors = attempt(content, *flags)
        assert status == 0, errors
        return load_scenario(tmp_path / "out.json")

    return call


def masses(scenario):
    return [round(team.fire_mass, 3) for team in scenario.teams]


def table(rows):
    return "latitude,longitude,frp\n" + "".join(f"{a},{b},{power}\n" for a, b, power in rows)


def haversine(first, second):
    (north, east), (other_north, other_east) = np.radians(first), np.radians(second)
    across = math.cos(north) * math.cos(other_north) * math.sin((east - other_east) / 2) ** 2
    return 2 * 6371.0088 * math.asin(math.sqrt(math.sin((north - other_north) / 2) ** 2 + across))


def test_the_strongest_fires_keep_their_power_and_places(imported):
    scenario = imported(MODIS, "--teams=3")
    large, northern, eastern = scenario.teams
    assert masses(scenario) == [130, 60, 40]
    assert [northern.name, eastern.name] == ["46.0N 7.0E", "45.0N 9.0E"]
    assert northern.position[1] > large.position[1] and eastern.position[0] > large.position[0]
    distance = math.dist(northern.position, eastern.position)
    assert distance == pytest.approx(haversine((46, 7), (45, 9)), rel=1e-3)
    assert large.density[:8, :8].sum() / large.density.sum() == pytest.approx(100.5 / 130, 0.01)
    # One pixel of 2 by 1.4 km.
    assert eastern.density.max() == pytest.approx(40 / 2.8, rel=1e-5)
    assert "FIRMS" in scenario.description and "not a forecast" in scenario.description


def test_it_accounts_for_every_detection(attempt):
    content = MODIS + "10.0,7.0,1,1,1,2025-03-05,0,T,90,8,N\n45.5,7.0,1,1,1,2025-03-05,0,T,90,,N\n"
    status, output, _ = attempt(content, "--teams=1", "--box=0,40,10,50", *FILTERS)
    assert status == 0
    assert "Read 8 detections. Used 2, in 1 of 2 fires. Dropped 6:" in output
    assert sorted(re.findall(r"^  (\d \w.*)", output, re.MULTILINE)) == [
        "1 below the confidence",
        "1 in weaker fires",
        "1 outside the box",
        "1 without radiative power",
        "2 outside the dates",
    ]
    assert all(name in output for name in ("cost_scale", "sigmoid_slope", "decay_time"))


@pytest.mark.parametrize("words", [("low", "nominal", "high"), "lnh", (" L", "Nominal", "85%")])
def test_confidence_as_a_number_a_word_or_a_letter(imported, words):
    low, nominal, high = words
    spelt = {"10": low, "20": low, "45": nominal, "60": nominal, "85": high, "90": high}
    viirs = re.sub(r"(?<=[TA],)\d+", lambda match: spelt[match[0]], MODIS)
    for content in (MODIS, viirs.replace("brightness", "bright_ti4")):
        assert masses(imported(content, "--min_confidence=n")) == [120.5, 60, 40]
        assert masses(imported(content, "--min_confidence=80")) == [100.5, 60]


def test_archive_columns(imported):
    header, *rows = MODIS.splitlines()
    rows = [f"MODIS,{row},{2 if row.startswith('46') else 0}" for row in rows]
    archive = "\n".join([f"instrument,{header},type", *rows])
    assert to_mapping(imported(archive)) == to_mapping(imported(MODIS))
    assert masses(imported(archive, "--vegetation_only")) == [130, 40, 5]


def dated(pattern):
    return re.sub(r"(2025)-(03)-(\d\d)", pattern, MODIS)


def zipped(**members):
    """A member's name has an underscore in place of its last point."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(".".join(name.rsplit("_", 1)), text)
    return content.getvalue()


def tarred(**members):
    content = io.BytesIO()
    with tarfile.open(fileobj=content, mode="w") as archive:
        for name, text in members.items():
            data = text if isinstance(text, bytes) else text.encode()
            entry = tarfile.TarInfo(".".join(name.rsplit("_", 1)))
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return content.getvalue()


def gzipped(text):
    return gzip.compress(text if isinstance(text, bytes) else text.encode(), mtime=0)


def nested(text, levels):
    return zipped(a_zip=nested(text, levels - 1)) if levels > 1 else zipped(a_csv=text)


def as_json(typed=True, **options):
    def value(cell):
        return float(cell) if typed and re.fullmatch(r"[\d.]+", cell) else cell

    rows = csv.DictReader(MODIS.splitlines())
    return json.dumps([{key: value(x) for key, x in row.items()} for row in rows], **options)


def as_geojson():
    features = []
    for row in json.loads(as_json()):
        point = {"type": "Point", "coordinates": [row.pop("longitude"), row.pop("latitude")]}
        features.append({"type": "Feature", "geometry": point, "properties": row})
    return json.dumps({"type": "FeatureCollection", "features": features})


HEADER, _, BODY = MODIS.partition("\n")
ROWS = BODY.splitlines(keepends=True)
FIRST, SECOND = HEADER + "\n" + "".join(ROWS[:2]), HEADER + "\n" + "".join(ROWS[2:])
FORMS = {
    "a zip in a zip": zipped(a_csv=FIRST, b_zip=nested(SECOND, 2)),
    "gzip in a zip": zipped(a_csv=FIRST, **{"b.csv_gz": gzipped(SECOND)}),
    "other names in a zip": zipped(a_txt=FIRST.encode("utf-16"), b=SECOND, c_csv=HEADER),
    "joined zips": zipped(a_csv=FIRST) + zipped() + zipped(a_csv=SECOND),
    "a zip, then a table": zipped(a_csv=FIRST) + SECOND.encode(),
    "joined gzip": gzipped(FIRST) + gzipped(SECOND),
    "tar": gzipped(tarred(a_csv=FIRST, b_zip=zipped(b_csv=SECOND))),
    "joined tars": gzipped(tarred(a_csv=FIRST)) + gzipped(tarred(a_csv=SECOND)),
    "a tar, then a zip": tarred(a_csv=FIRST) + zipped(a_csv=SECOND),
    "mark": MODIS.encode("utf-8-sig"),
    "utf-16 with tabs": MODIS.replace(",", "\t").encode("utf-16"),
    "code page and title": f"Feux détectés, 2025\n\n{MODIS}".encode("cp1252"),
    "crlf and empty rows": MODIS.replace("\n", "\r\n,,,\r\n\r\n"),
    "header's case and spaces": HEADER.upper().replace(",", " , ").replace("_", " ") + f"\n{BODY}",
    "short names and units": MODIS.replace("latitude", "Lat").replace("frp", "FRP (MW)"),
    "semicolons": MODIS.replace(",", ";").replace(".", ","),
    "quotes": re.sub(r"[^,\n]+", r'"\g<0>"', MODIS),
    "joined downloads": MODIS.replace("46.000", f"{HEADER}\n46.000"),
    "overlapping downloads": MODIS + MODIS.replace(",T,", ",Terra,").replace(",02", ",2"),
    "clock times": re.sub(r",02(\d\d),", r",2:\1:00 AM,", MODIS),
    "gzip": gzip.compress(MODIS.encode("utf-16")),
    "the archive's zip": zipped(
        Readme_txt="Thank you for your order.",
        fire_archive_csv="".join([HEADER, "\n", *ROWS[:4]]),
        fire_nrt_CSV="".join([HEADER, "\n", *ROWS[3:]]),
        **{"__MACOSX/._fire_nrt_csv": "\0\5"},
    ),
    "json": as_json(indent=4),
    "json of text, with a mark": as_json(False).replace("frp", "FRP").encode("utf-8-sig"),
    "json lines": as_json()[1:-1].replace("}, ", "}\r\n"),
    "joined json in a zip": zipped(fire_json=as_json() + "\n" + as_json(indent=1)),
    "geojson": as_geojson(),
    "notes below": MODIS + "\n* From the archive, by day\nSource: FIRMS,,,,,,,,,,\n",
    "day first": dated(r"\3/\2/\1"),
    "month first": dated(r"3/\3/25"),
    "points": dated(r"\3.\2.\1"),
    "compact": dated(r"\1\2\3"),
    "with a time": dated(r"\1/\2/\3 00:00:00"),
    "month's name": dated(r"\3-Mar-25"),
    "spreadsheet's days": dated(lambda match: str(45716 + int(match[3]))),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(imported, form):
    clean = imported(MODIS, *FILTERS)
    assert masses(clean) == [120.5, 60]
    assert to_mapping(imported(FORMS[form], *FILTERS)) == to_mapping(clean)


def test_several_files_are_one_download(imported, hcjax_cli, tmp_path):
    (tmp_path / "a.gz").write_bytes(gzip.compress("".join([HEADER, "\n", *ROWS[1:]]).encode()))
    (tmp_path / "b.csv").write_text("".join([HEADER, "\n", *ROWS[:2]]))
    files = tmp_path / "a.gz", tmp_path / "b.csv"
    status, output, _ = hcjax_cli("import-firms", *files, f"--out={tmp_path}/both.json")
    assert status == 0 and "  1 duplicates" in output
    assert to_mapping(load_scenario(tmp_path / "both.json")) == to_mapping(imported(MODIS))


@pytest.mark.parametrize(
    ("second_look", "power"),
    [
        ("43.5,15.1,2024-07-01,2358,N,20", 20),
        ("43.5004,15.1003,2024-07-01,1236,N,21", 21),
        ("43.5004,15.1003,2024-07-02,2358,N,19", 20),
        ("43.5004,15.1003,2024-07-01,2359,N20,21", 21),
        ("43.504,15.1,2024-07-02,0004,N,5", 25),
    ],
    ids=["duplicate", "later", "next day", "another satellite", "next granule"],
)
def test_a_fire_has_the_power_of_its_strongest_overpass(imported, second_look, power):
    content = (
        "latitude,longitude,acq_date,acq_time,satellite,frp\n41.2,12.3,2024-07-01,0130,N,30\n"
        f"43.5,15.1,2024-07-01,2358,N,20\n{second_look}\n"
    )
    assert masses(imported(content)) == [30, power]


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        lambda text: zipped(a_csv=text),
        lambda text: zipped(a_csv=text[:600_000], b_csv=text[:600_000]),
        lambda text: zipped(a_zip=nested(text[:600_000], 2), b_gz=gzipped(text[:600_000])),
        lambda text: zipped(a_csv=text[:600_000]) * 2,
        lambda text: gzipped(tarred(a_csv=text)),
        lambda _: zipped(**{f"{n}_tar": tarred(a_csv="") for n in range(200)}),
    ],
)
def test_the_limit_holds_after_unpacking(attempt, monkeypatch, pack):
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 2**20)
    status, _, errors = attempt(pack(MODIS.encode() * 10_000))
    assert status == 2 and "over the limit of 1 MiB" in errors


def test_the_limit_counts_content_once_and_members_at_every_level(attempt, imported, monkeypatch):
    monkeypatch.setattr(decoding, "MAX_FILE_BYTES", 2**20)
    assert masses(imported(gzipped(tarred(a_csv=MODIS + (" " * 999 + "\n") * 900))))[0] == 130
    monkeypatch.setattr(archives, "_MOST_MEMBERS", 20)
    inner = zipped(**{f"{n}_csv": MODIS for n in range(12)})
    assert "limit of 20 files" in attempt(zipped(a_zip=inner, b_zip=inner))[2]


def test_whatever_is_skipped_is_named(imported, caplog):
    others = {"Readme_txt": "latitude, longitude, frp", "notes_txt": "Hello", "b_shp": ""}
    inner = tarred(c_dat=bz2.compress(SECOND.encode()), d_bin=bytes(9))
    assert masses(imported(zipped(a_csv=FIRST, more_tar=inner, **others))) == [120.5]
    named = re.findall(r"'([\w.]+)': skipped, as it is (\w+ \w+)", caplog.text)
    assert dict(named) == {
        **dict.fromkeys(("Readme.txt", "notes.txt", "d.bin"), "not a"),
        **{"b.shp": "part of", "c.dat": "a kind"},
    }


LANDSAT = """\
latitude,longitude,path,row,scan,track,acq_date,acq_time,satellite,confidence,daynight
41.200100,-119.500100,43,31,2100,3050,2025-07-04,1835,L9,H,D
"""


def looks(satellite, pixel, *rows, confidence=90):
    """Each row is a latitude, a time and a power."""
    return "latitude,longitude,scan,track,acq_date,acq_time,satellite,confidence,frp\n" + "".join(
        f"{north},-7.9,{pixel},2025-07-04,{time},{satellite},{confidence},{power}\n"
        for north, time, power in rows
    )


@pytest.mark.parametrize("satellite", ["G18", "G19FRP", "Met10", "Himawari-9", "GK2A", ""])
@pytest.mark.parametrize("period", [1, 5, 15])
def test_rescans_of_a_pixel_do_not_add_up(imported, satellite, period):
    rescans = [(38.2, 1200 + minute, 20) for minute in range(0, 60, period)]
    neighbour, other_fire = (38.22, 1215, 4), (39, 1200, 50)
    assert masses(imported(looks(satellite, "2,2", *rescans, neighbour, other_fire))) == [50, 24]


def test_a_scan_may_span_two_minutes_but_a_moving_front_is_two_scans(imported):
    rows = (38.2, 1209, 20), (38.22, 1210, 4), (38.24, 1219, 22)
    assert masses(imported(looks("Met12", "0,0", *rows))) == [24]


@pytest.mark.parametrize(
    ("satellite", "pixel", "side"), [("Met12", "0,0", 2), ("Met10", "610,1650", 3), ("G19", ",", 2)]
)
def test_a_geostationary_pixel_has_its_instruments_size(imported, satellite, pixel, side):
    scenario = imported(looks(satellite, pixel, (39.4, 1200, 50), (40.1, 1200, 20)))
    assert masses(scenario) == [50, 20]
    assert scenario.teams[0].density.max() == pytest.approx(50 / side**2, rel=1e-5)


@pytest.mark.parametrize(
    ("satellite", "high", "low"),
    [("Met12", 0.95, 0.2), ("G18", "30.0000", "35.0000"), ("G18", 10, 15), ("G18FRP", 85, 30)],
)
def test_geostationary_confidence(imported, satellite, high, low):
    sure = looks(satellite, "0,0", (39, 1200, 20), confidence=high)
    doubtful = looks(satellite, "0,0", (40, 1200, 50), confidence=low)
    assert masses(imported(sure + doubtful, "--min_confidence=high")) == [20]


@pytest.mark.parametrize("decimals", [(5, 4), (4, 5, 3), (3, 5), (6, 5, 5)])
def test_rounding_hides_no_duplicate(attempt, imported, decimals):
    """Adjacent VIIRS pixels, across the prime meridian, at places that often round at a tie."""
    corners = np.array(list(itertools.product(range(-5, 5), repeat=2))) * 0.0034
    places = corners + np.random.default_rng(0).integers(-6, 6, corners.shape) * 5e-5

    def download(digits):
        halves_up = places + np.sign(places) * 1e-9
        return table((f"{a:.{digits}f}", f"{b:.{digits}f}", 1) for a, b in halves_up)

    joined = "".join(map(download, decimals))
    assert f"  {100 * (len(decimals) - 1)} duplicates" in attempt(joined)[1]
    assert to_mapping(imported(joined)) == to_mapping(imported(download(max(decimals))))
    assert masses(imported(joined)) == [100]


def test_ambiguous_dates_are_never_guessed(attempt, imported):
    content = dated(r"\3/\2/\1").replace("25/03", "01/03")
    status, _, errors = attempt(content, *FILTERS)
    assert status == 2 and "line 2, acq_date: '04/03/2025' is ambiguous" in errors
    assert masses(imported(content, *FILTERS, "--date_order=dmy")) == [120.5, 60]
    assert masses(imported(content)) == [130, 60, 40, 5]


def test_all_mistakes_come_in_one_report(attempt, tmp_path):
    content = MODIS.replace("45.010", "95").replace("20.0", "2O").replace("60.0", "60,0")
    status, _, errors = attempt(content.replace(",45,", ",sure,")[:-5], "--min_confidence=1")
    assert status == 2 and not (tmp_path / "out.json").exists()
    assert re.findall(r"line (\d+)\W+(\w+)", errors) == [
        ("2", "latitude"),
        ("3", "frp"),
        ("5", "has"),
        ("6", "confidence"),
        ("7", "has"),
    ]


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        ("Invalid MAP_KEY.", [], "not a FIRMS CSV"),
        ('{"type": "FeatureCollection", "features": []}', [], "no detections"),
        ("latitude,longitude,FRP (kW)\n1,2,3", [], "'FRP (kW)' is in another unit"),
        ("latitude;longitude;frp\n45;7;1.500\n46;7;800", [], "frp: '1.500' is ambiguous"),
        (MODIS, ["--box="], "--box= is not understood"),
        (MODIS, [*FILTERS[:1], "--date_order=ymd"], "date_order"),
        (dated(r"\3/\2/\1"), [*FILTERS, "--date_order=mdy"], "not '25/03/2025'"),
        (dated(r"\1-\2"), [], "must be a date"),
        (b"\0\0\x27\x0a" + bytes(96), [], "part of a shapefile. Download"),
        (zipped(a_shp="", a_dbf="", Readme_txt=""), [], "holds a shapefile"),
        (zipped(doc_kml=""), [], "holds KML"),
        (zipped(**{"xl/workbook_xml": ""}), [], "a workbook. Save it as CSV"),
        (zipped(Readme_txt=""), [], "holds no CSV or JSON"),
        ("<!DOCTYPE html><title>Log in</title>", [], "a web page"),
        (bz2.compress(MODIS.encode()), [], "Unpack it"),
        (tarred(a_csv=MODIS, b_csv=MODIS)[:1024], [], "cut short"),
        (tarred(a_csv=MODIS, b_csv=MODIS).replace(b"b.csv", b"c.csv"), [], "damaged"),
        (zipped(a_csv=MODIS) + zipped(b_csv=MODIS)[:-30], [], "cannot be unpacked"),
        (zipped(a_csv=MODIS) + b"Thank you", [], "after the archive: not a FIRMS CSV"),
        (zipped(a_csv=MODIS)[:-12] + b"\2" + zipped(a_csv=MODIS)[-11:], [], "part is missing"),
        (nested(MODIS, 9), [], "limit of 8 archives"),
        (LANDSAT, [], "Landsat detections, which have no radiative power"),
        (looks("L9", "2100,3050", (41, 1835, "")), [], "power. Download MODIS or VIIRS"),
        (looks("Sat1", "610,1650", (41, 1200, 5)), [], "Geostationary data holds"),
        (gzip.compress(MODIS.encode(), mtime=0)[:-20], [], "cannot be unpacked"),
        (zipped(a_csv=MODIS)[:-30], [], "cannot be unpacked"),
        (zipped(a_csv=MODIS.replace("45.010", "95")), [], "in 'a.csv': line 2, latitude"),
        (as_json(indent=1)[:-40], [], "cut short"),
        (as_json()[:-1], [], "not closed"),
        (as_json(indent=1).replace("60.0,", '"much",'), [], "frp: must be a number"),
        (MODIS.replace("0233", "0273"), [], "line 4, acq_time: must be a time"),
        (HEADER, [], "no detections follow the header"),
        (MODIS.replace("frp", "fpr"), [], "no column frp"),
        (MODIS.replace("scan", "frp"), [], "frp is given twice"),
        (MODIS, ["--vegetation_only"], "no column type"),
        (MODIS, ["--box=20,0,30,10"], "6 outside the box"),
        (MODIS, ["--box=0,50,10,40"], "WEST,SOUTH,EAST,NORTH"),
        (MODIS, ["--start_date=03/04/2025"], "--start_date"),
        (MODIS, ["--start_date=2025-03-05", "--end_date=2025-03-04"], "is after"),
        (MODIS, ["--min_confidence=sure"], "low, nominal, high"),
        (MODIS, ["--sensors=3"], "each of the 4 teams needs a sensor"),
        (MODIS, ["--teams=0"], "teams must be at least 1"),
        (MODIS, ["--speed_min=500"], "above speed_max"),
    ],
    # An archive holds the time at which it was made, and each worker must find the same names.
    ids=lambda value: "bytes" if isinstance(value, bytes) else str(value)[:24],
)
def test_refusals(attempt, content, flags, cause):
    status, _, errors = attempt(content, *flags)
    assert status == 2 and cause in errors


def test_it_does_not_overwrite(imported, hcjax_cli, tmp_path):
    imported(MODIS)
    status, _, errors = hcjax_cli(
        "import-firms", tmp_path / "fires.csv", f"--out={tmp_path}/out.json"
    )
    assert status == 2 and "--overwrite" in errors


def test_the_180th_meridian_is_no_seam(imported):
    rows = [(65, 179.99, 10), (65, -179.99, 20), (65.5, -179, 8), (64, 178, 5), (64, 170, 1)]
    across = imported(table(rows), "--box=175,60,-175,70")
    turned = imported(table((a, round(b % 360 - 180, 2), power) for a, b, power in rows[:4]))
    assert masses(across) == [30, 8, 5]
    for team, twin in zip(across.teams, turned.teams, strict=True):
        assert team.position == pytest.approx(twin.position, abs=0.002)
        np.testing.assert_allclose(team.density, twin.density, atol=1e-4)


def test_a_single_pixel_at_the_pole_is_a_scenario(attempt, imported):
    assert "only 1" in attempt(table([(90, 0, 3)]))[2]
    scenario = imported(table([(90, 0, 3)]))
    assert (masses(scenario), scenario.links) == ([3], ())


def test_flags_describe_the_fleet(imported):
    flags = ("--sensors=6", "--firefighters=9", "--capacity_min=3", "--capacity_max=4")
    robots = imported(MODIS, *flags).robots
    assert [robot.kind for robot in robots] == ["sensor"] * 6 + ["firefighter"] * 9
    assert all(3 <= robot.capacity <= 4 and 40 <= robot.speed <= 120 for robot in robots[6:])
    assert imported(MODIS, *flags).robots == robots != imported(MODIS, *flags, "--seed=1").robots


def test_clusters_match_brute_force():
    degrees = np.random.default_rng(0).uniform((50, 179.3), (51, 180.7), (300, 2))
    vectors = globe.to_vectors(degrees)
    distances = 6371 * cdist(vectors, vectors)
    found = geography.cluster(vectors, 5)
    together = found[:, None] == found
    # Pooling moves a point by less than the diagonal of a cube, and seldom at all.
    surely, exactly, at_most = (
        csgraph.connected_components(distances < reach)[1] for reach in (2.8, 5, 7.2)
    )
    assert together[surely[:, None] == surely].all()
    assert not together[at_most[:, None] != at_most].any()
    assert found.max() == pytest.approx(exactly.max(), rel=0.05)


@pytest.mark.parametrize("count", [2, 3, 4, 40])
@pytest.mark.parametrize("height", [0, 1000])
def test_links_are_the_shortest_tree_and_the_nearest(count, height):
    positions = np.random.default_rng(count).uniform(0, (1000, height), (count, 2))
    distances = cdist(positions, positions)
    tree = coo_array(csgraph.minimum_spanning_tree(distances))
    nearest = [(a, b) for a in range(count) for b in distances[a].argsort()[1:3]]
    expected = {
        tuple(sorted(pair)) for pair in itertools.chain(zip(*tree.coords, strict=True), nearest)
    }
    assert set(map(tuple, geography.link_neighbours(positions, 2).tolist())) == expected


@pytest.mark.parametrize(("spread", "power"), [(1, 0.5), (30, 2000)])
def test_the_parameters_suit_the_units(imported, spread, power):
    random = np.random.default_rng(1)
    centres = random.uniform(0, spread, (7, 2)).repeat(4, axis=0)
    pixels = centres + random.normal(0, 0.006, centres.shape)
    powers = power * random.lognormal(0, 1, 7).repeat(4)
    scenario = imported(table(zip(*pixels.T, powers, strict=True)))
    decision = hcjax.decide(scenario, "greedy")
    slope, midpoint = (scenario.parameters[f"sigmoid_{name}"] for name in ("slope", "midpoint"))
    costs = np.array([costs[:2] for costs in decision.coverage_cost.values()])
    one, two = (1 / (1 + np.exp(-slope * (1 / costs - midpoint)))).T
    assert 0.3 < np.median(one) < 0.7 and np.median(two - one) > 0.03
    assert 0 < len(decision.transfers) < len(scenario.robots) / 2
    travel = sum(move.travel_cost for move in decision.transfers)
    assert 0.05 < travel / sum(move.benefit for move in decision.transfers) < 0.7
