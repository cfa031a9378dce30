import csv
import datetime

import openpyxl
import pandas as pd
import pytest

import swath
from swath.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error::swath.errors.DataWarning")

HEADER = ["station", "date", "lon", "lat", "rain"]
ROWS = [
    ["Pâtan", datetime.date(2012, 5, 1), 73.125, 17.5, 1.234],
    ["Pâtan", datetime.date(2012, 5, 2), 73.125, 17.5, None],
    ["Pune", datetime.date(2012, 5, 1), 74, 18.25, 0.1 + 0.2],
    ["Wai", datetime.date(2012, 5, 1), 73.5, 18, 7],
]
TABLE = pd.DataFrame(ROWS, columns=HEADER).astype({"date": "datetime64[us]"})


def save(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return book


def test_a_sheet_with_a_title_a_margin_and_merged_cells(tmp_path):
    rows = [["Rain in May"], [], *([None, *row] for row in [HEADER, *ROWS])]
    book = save(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows)
    book["data"].merge_cells("B4:B5")
    book["data"]["F5"] = "#N/A"
    book.save(tmp_path / "a.xlsx")
    pd.testing.assert_frame_equal(swath.read(tmp_path / "a.xlsx"), TABLE)


def test_the_sheet_is_chosen_by_name_or_by_its_columns(tmp_path):
    save(tmp_path / "a.xlsx", sites=[["id", "height"], [1, 2]], rain=[HEADER, *ROWS])
    with pytest.warns(DataWarning, match="Only the sheet 'sites'"):
        swath.read(tmp_path / "a.xlsx")
    pd.testing.assert_frame_equal(swath.read(tmp_path / "a.xlsx", group="Rain"), TABLE)
    assert swath.read(tmp_path / "a.xlsx", columns=["lon", "rain"]).shape == (4, 2)


def test_formulas_without_results_and_damaged_files_are_refused(tmp_path):
    save(tmp_path / "a.xlsx", data=[["x", "y"], [1, "=A2*2"]])
    with pytest.raises(ValueError, match="B2 holds a formula"):
        swath.read(tmp_path / "a.xlsx")
    (tmp_path / "a.xlsx").write_bytes((tmp_path / "a.xlsx").read_bytes()[:-200])
    with pytest.raises(ValueError, match="fetch it again"):
        swath.read(tmp_path / "a.xlsx")


@pytest.mark.parametrize("name", ["a.xlsx", "a.csv"])
@pytest.mark.parametrize(
    "closing",
    [
        [["Total", None, None, None, 8.534]],
        [[], [None, None, None, "Grand total:", 8.534], ["Average", None, 73.4, 17.8, 2.8]],
    ],
)
def test_closing_totals_are_left_out(tmp_path, name, closing):
    rows = [HEADER, *ROWS, *closing]
    if name == "a.csv":
        with (tmp_path / name).open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows(rows)
    else:
        save(tmp_path / name, data=rows)
    with pytest.warns(DataWarning, match="looks like a total"):
        pd.testing.assert_frame_equal(swath.read(tmp_path / name), TABLE)


def test_totals_are_told_from_data(tmp_path):
    (tmp_path / "a.csv").write_text("kind,x\nmean,1\nleast,2\nmean,3\nleast,4\nleast,4\nmean,5\n")
    assert len(swath.read(tmp_path / "a.csv")) == 6
    (tmp_path / "a.csv").write_text("x,z\n1,1\n2,2\n3,4\n,7\n")
    with pytest.warns(DataWarning, match="total of 'z'"):
        swath.read(tmp_path / "a.csv")
