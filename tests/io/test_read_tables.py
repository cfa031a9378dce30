import bz2
import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import swath
from swath.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::swath.errors.DataWarning")

HEADER = "lon,lat,date,temp,height,site\n"
ROWS = (
    "72.763,19.5,2012-05-18,40.59,1100,Pâtan\n"
    '-72.77,19.645,2012-05-03,,6,"Pune, east"\n'
    "73.5,18.25,2012-06-01,1238.25,2350,Thane\n"
)
CLEAN = HEADER + ROWS
EUROPEAN = (
    "lon;lat;date;temp;height;site\n"
    "72,763;19,5;18.05.2012;40,59;1100;Pâtan\n"
    "-72,77;19,645;03.05.2012;;6;Pune, east\n"
    "73,5;18,25;01.06.2012;1.238,25;2350;Thane\n"
)
EXPECTED = pd.DataFrame(
    {
        "lon": [72.763, -72.77, 73.5],
        "lat": [19.5, 19.645, 18.25],
        "date": pd.to_datetime(["2012-05-18", "2012-05-03", "2012-06-01"]).as_unit("us"),
        "temp": [40.59, np.nan, 1238.25],
        "height": [1100, 6, 2350],
        "site": ["Pâtan", "Pune, east", "Thane"],
    }
)


def with_dates(*dates):
    text = CLEAN
    for old, new in zip(("2012-05-18", "2012-05-03", "2012-06-01"), dates, strict=True):
        text = text.replace(old, new)
    return text


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("â", "a\u0302"),
    "semicolons and decimal commas": EUROPEAN,
    "spaces between thousands": EUROPEAN.replace("1.238", "1\u00a0238"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "separator line": "sep=;\n" + EUROPEAN,
    "aligned with spaces": CLEAN.replace(",,", ",NA,").replace(",", "   ").replace("    ", ", "),
    "title": "Survey of 2012, west\n\n" + CLEAN,
    "padded title": "Survey,,,,,\nRows,3,,,,\n,,,,,\n" + CLEAN,
    "comments": "# Exported: 2020-03-11\n# " + CLEAN + "# end\n",
    "units row": HEADER + "degrees_east,degrees_north,UTC,K,m,\n" + ROWS,
    "groups above names": "where,where,when,what,what,who\n" + CLEAN,
    "empty rows": CLEAN.replace("Pâtan\n", "Pâtan\n\n  \n,,,,,\n") + ",,,,,\n\n",
    "repeated header": CLEAN.replace("73.5", HEADER + "73.5"),
    "trailing separators": HEADER + ROWS.replace("\n", ",\n"),
    "spaces": CLEAN.replace(",", ", ").replace(",  east", ", east").replace("lat,", "lat ,"),
    "thousands commas": CLEAN.replace("1238.25", '"1,238.25"').replace("1100", '"1,100"'),
    "typographic minus": CLEAN.replace("-72", "−72"),
    "negative in brackets": CLEAN.replace("-72.77", "(72.77)"),
    "day first": with_dates("18/05/2012", "03/05/2012", "01/06/2012"),
    "month first": with_dates("5/18/2012", "5/3/2012", "6/1/2012"),
    "twelve-hour clock": with_dates("5/18/2012 12:00 AM", "5/3/2012 12:00 AM", "6/1/2012"),
    "month names": with_dates('"Fri, 18 May 2012"', "3-May-2012", '"June 1, 2012"'),
    "year first": with_dates("2012/05/18", "2012/5/3", "2012/06/01"),
    "compact dates": with_dates("20120518", "20120503", "20120601"),
    "time zones": with_dates("2012-05-18T02:00+02:00", "2012-05-03T00:00Z", "2012-06-01T00:00Z"),
} | {
    f"missing as {word}": CLEAN.replace(",,", f",{word},")
    for word in ("NA", "n/a", "NULL", "None", "#DIV/0!", "-", ".", " ")
}

REFUSED = {
    "day or the month first.*dayfirst=": with_dates("05/06/2012", "03/05/2012", "01/06/2012"),
    "mixes day-first": with_dates("18/05/2012", "05/19/2012", "01/06/2012"),
    "data row 2 has '2012-13-05'": CLEAN.replace("2012-05-03", "2012-13-05"),
    "data row 3 has 'about 73.5'.*missing=": CLEAN.replace("73.5", "about 73.5"),
    "Line 2 is not valid UTF-8.*encoding=": CLEAN.replace("Pâtan", "Тверь").encode("cp1251"),
    "Line 4 has 7 cells": CLEAN.replace("Thane", "Thane,west") + ROWS,
    "quote is misplaced or unclosed": CLEAN + ROWS.replace('east"', "east"),
    "'1,234' could be a decimal.*decimal=": "x\ty\n1\t1,234\n2\t5,678\n",
    "has 2 names, but the rows have 4": "x,y\n1,5,2,5\n3,5,4,5\n",
    "Two columns are called 'lon'": CLEAN.replace("lat", "lon"),
    "no rows of data": HEADER,
    "It is empty": "",
    "cannot be unpacked": gzip.compress(CLEAN.encode())[:-20],
    "R data file": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "not text": bytes(range(256)),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return swath.read(path, **options)

    return read


@pytest.mark.parametrize("variant", SAME_TABLE)
def test_tables_as_people_save_them(read, variant):
    pd.testing.assert_frame_equal(read(SAME_TABLE[variant]), EXPECTED)


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_read_safely_is_refused(read, message):
    with pytest.raises(ValueError, match=message):
        read(REFUSED[message])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "cp1252.*'Pâtan'"),
        (EUROPEAN.replace("1100", "1.100"), "'1.100'.*read as thousands"),
        (with_dates("5/18/12", "5/3/12", "6/1/12"), "two-digit years"),
        (CLEAN + "Source: a survey\n", "Line 5 .* skipped"),
    ],
)
def test_a_likely_guess_is_announced(read, content, message):
    with pytest.warns(DataWarning, match=message):
        pd.testing.assert_frame_equal(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "73.5,18", "Line 5 has fewer than 6 cells"),
        (CLEAN.replace(",,", ",-9999,"), "'temp' holds -9999"),
        (CLEAN.replace("19.5", "119.5"), "look swapped"),
        (CLEAN.replace("Pâtan", "thane"), "both 'thane' and 'Thane'"),
        (with_dates("41047", "41032", "41061"), "serial dates"),
        ("x,cover\n1,12.5%\n2,7%\n", "remove the units"),
        (CLEAN.replace("2350", "2A"), "kept as labels"),
    ],
)
def test_odd_data_get_a_warning(read, content, message):
    with pytest.warns(DataWarning, match=message):
        read(content)


def test_options_settle_what_is_ambiguous(read):
    dates = "x,date\n1,01/02/2024\n"
    assert read(dates, dayfirst=True)["date"][0] == pd.Timestamp("2024-02-01")
    assert read(dates, dayfirst=False)["date"][0] == pd.Timestamp("2024-01-02")
    assert read("x\ty\n1\t1,234\n", decimal=",")["y"][0] == 1.234
    assert read("x\ty\n1\t1,234\n", decimal=".")["y"][0] == 1234
    assert read("x,y\n1,Тверь\n".encode("cp1251"), encoding="cp1251")["y"][0] == "Тверь"
    assert list(read("a:b\nx:2020\n1:2\n", separator=":", header_line=2)) == ["x", "2020"]
    for code in (-9999, "-9999", "cloud"):
        found = read(CLEAN.replace(",,", f",{code},"), missing=code)
        pd.testing.assert_frame_equal(found, EXPECTED)


def test_a_table_without_a_header_loses_no_row(read):
    with pytest.warns(DataWarning, match="No header.*names="):
        assert read(ROWS).shape == EXPECTED.shape
    pd.testing.assert_frame_equal(read(ROWS, names=list(EXPECTED)), EXPECTED)


def test_rows_that_start_with_gaps_are_data(read):
    found = read("x,y,z\n1,,\n,,5\nNA,2,NA\n1,2,3\n4,5,6\n7,8,9\n")
    assert list(found) == ["x", "y", "z"]
    assert found.count().tolist() == [4, 4, 4]


def test_flags_with_gaps_are_numbers(read):
    np.testing.assert_array_equal(read("x,cloud\n1,TRUE\n2,\n3,FALSE\n")["cloud"], [1, np.nan, 0])


def test_columns_skips_what_is_not_wanted(read):
    found = read(CLEAN.replace("73.5", "about 73.5"), columns=["TEMP", " lat"])
    pd.testing.assert_frame_equal(found, EXPECTED[["temp", "lat"]])


def test_a_decimal_comma_far_down_the_file_is_noticed(read):
    found = read("x;z\n" + "1;\n" * 100_000 + "2;3,5\n")
    assert found["z"].dropna().to_dict() == {100_000: 3.5}


@given(
    st.lists(st.tuples(*[st.floats(-90, 90)] * 2), min_size=1, max_size=20),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", "."), ("|", ".")]),
)
def test_numbers_are_read_exactly(tmp_path_factory, rows, marks):
    frame = pd.DataFrame(rows, columns=["lon", "lat"])
    path = tmp_path_factory.getbasetemp() / "exact.txt"
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    np.testing.assert_array_equal(swath.read(path), frame)


def test_parquet_and_zip(tmp_path):
    EXPECTED.assign(date=EXPECTED["date"].dt.date).to_parquet(tmp_path / "table.pq")
    pd.testing.assert_frame_equal(swath.read(tmp_path / "table.pq"), EXPECTED)
    with zipfile.ZipFile(tmp_path / "table.zip", "w") as archive:
        archive.writestr("table.csv", CLEAN)
    pd.testing.assert_frame_equal(swath.read(tmp_path / "table.zip"), EXPECTED)


def test_only_local_files_are_read(tmp_path):
    with pytest.raises(FileNotFoundError, match="There is no file"):
        swath.read(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="local files only"):
        swath.read((tmp_path / "absent.nc").as_uri())


def test_an_empty_row_leaves_whole_numbers_whole(tmp_path):
    (tmp_path / "a.csv").write_text("code,temp\n9007199254740993,1.5\n,\n7,\n")
    expected = pd.DataFrame({"code": [2**53 + 1, 7], "temp": [1.5, np.nan]})
    pd.testing.assert_frame_equal(swath.read(tmp_path / "a.csv"), expected)
