import datetime
import decimal
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from nlmebayes.data.read import read_data
from nlmebayes.data.table import FILE_ROW
from nlmebayes.errors import DataError

FRAME = pd.DataFrame({"id": ["01", "1", "Zoë"], "plot": [7.0, 8.0, np.nan], "t": [0, 1, 100], "y": [79.6, np.nan, 0.0]})
WRITERS = {
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "old.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=114),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=8),
    "old.xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path), file_format_version=5),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


def saved(frame, folder, kind):
    path = folder / f"data.{kind}"
    WRITERS[kind](frame, path)
    return path


def workbook(folder, merged=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        for cells in merged:
            sheet.merge_cells(cells)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("kind", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, kind):
    frame = read_data(saved(FRAME, tmp_path, kind), ["id", "plot", "absent"])
    first_row = 2 if kind == "xlsx" else 1
    expected = FRAME.assign(plot=["7", "8", np.nan]).set_axis(pd.Index(np.arange(3) + first_row, name=FILE_ROW))
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False, check_exact=True)


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_cut_short_is_a_data_error(tmp_path, kind):
    path = saved(FRAME, tmp_path, kind)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(DataError, match="It is damaged"):
        read_data(path)


def test_a_damaged_sas_data_set_is_a_data_error(tmp_path):
    (tmp_path / "data.sas7bdat").write_bytes(bytes(2000))
    with pytest.raises(DataError, match="not a SAS file"):
        read_data(tmp_path / "data.sas7bdat")


def test_a_transport_file_from_windows(tmp_path):
    path = saved(FRAME, tmp_path, "old.xpt")
    path.write_bytes(path.read_bytes().replace("Zoë".encode(), "Zoë ".encode("cp1252")))
    assert read_data(path)["id"].tolist() == ["01", "1", "Zoë"]


@pytest.mark.parametrize(
    ("kind", "module", "extra"),
    [
        ("xlsx", "python_calamine", "excel"),
        ("xpt", "pyreadstat", "sas"),
        ("parquet", "pyarrow.parquet", "parquet"),
    ],
)
def test_a_missing_extra_is_named_with_its_command(tmp_path, monkeypatch, kind, module, extra):
    path = saved(FRAME, tmp_path, kind)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf'pip install "\.\[{extra}\]"'):
        read_data(path)


def test_the_content_decides_the_format(tmp_path):
    (tmp_path / "text.xls").write_text("PAR1\ty\n1\t2\n")
    assert read_data(tmp_path / "text.xls").to_dict("list") == {"PAR1": [1], "y": [2]}
    assert list(read_data(saved(FRAME, tmp_path, "xlsx").rename(tmp_path / "book.csv"))) == list(FRAME)


def test_a_sheet_laid_out_for_people(tmp_path):
    day = datetime.datetime(2024, 2, 1)
    rows = [[], [None, "Trial 3"], [None, "id", "y", "day"], [None, 308, 1.5, day], [None, None, "NA", day]]
    frame = read_data(workbook(tmp_path, merged=["B2:D2", "B4:B5"], Data=rows), ["id"])
    assert frame.index.tolist() == [4, 5]
    assert frame.fillna(-1).to_dict("list") == {"id": ["308"] * 2, "y": [1.5, -1], "day": ["2024-02-01"] * 2}


def test_numbers_typed_as_text_with_a_point_in_doubt(tmp_path):
    with pytest.raises(DataError, match=r"column 'w' holds 7\.960"):
        read_data(workbook(tmp_path, Data=[["w", "y"], ["7.960", "0,74"], ["7.240", "2,84"]]))


def test_the_sheet_with_the_grouping_column_is_read(tmp_path):
    path = workbook(tmp_path, Notes=[["Collected in May"]], Data=[["id", "y"], ["a", 1]])
    assert read_data(path, ["id"]).to_dict("list") == {"id": ["a"], "y": [1]}
    with pytest.raises(DataError, match="any of its sheets 'Notes', 'Data'"):
        read_data(path)
    with pytest.raises(DataError, match="all empty"):
        read_data(workbook(tmp_path))


def test_statas_small_types_and_value_labels(tmp_path):
    columns = {
        "age": np.array([100, 30, 99], np.int8),
        "w": np.array([79.6, 123456792, np.nan], np.float32),
        "arm": pd.Categorical(["placebo", "drug", "drug"], categories=["placebo", "drug"]),
    }
    path = tmp_path / "data.dta"
    pd.DataFrame(columns).to_stata(path, write_index=False, value_labels={"age": {99: "refused"}})
    frame = read_data(path)
    assert (frame["age"] * frame["age"]).tolist() == [10000, 900, 9801]
    np.testing.assert_array_equal(frame["w"], [79.6, 123456792, np.nan])
    assert frame["arm"].cat.categories.tolist() == ["placebo", "drug"]


def test_parquets_long_ids_decimals_and_index(tmp_path):
    path = tmp_path / "data.parquet"
    money = [decimal.Decimal("1.5"), None, decimal.Decimal(2)]
    pq.write_table(pa.table({"id": [2**53, 2**53 + 1, None], "n": [1, None, 3], "y": money}), path)
    expected = {"id": [str(2**53), str(2**53 + 1), "-"], "n": [1, -1, 3], "y": [1.5, -1, 2]}
    assert read_data(path, ["id"]).fillna({"id": "-", "n": -1, "y": -1}).to_dict("list") == expected
    assert list(read_data(saved(FRAME.set_index("id"), tmp_path, "parquet"))) == list(FRAME)
