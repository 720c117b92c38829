import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nlmebayes import datasets
from nlmebayes.data.read import read_data
from nlmebayes.data.table import FILE_ROW, Table
from nlmebayes.errors import DataError

CLEAN = "id,site,t,y\n01,Zürich,0,1.5\n01,Zürich,1,-2.25\n1,None,0,1234.5\n1,None,2,0.125\n"
EXPECTED = {
    "id": ["01", "01", "1", "1"],
    "site": ["Zürich", "Zürich", "None", "None"],
    "t": [0, 1, 0, 2],
    "y": [1.5, -2.25, 1234.5, 0.125],
}
HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def lines(*texts):
    return "\n".join(texts) + "\n"


SAVED = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned with spaces": lines(*(f"  {row.replace(',', '   ')} " for row in [HEADER, *ROWS])),
    "padded": CLEAN.replace(",", " , "),
    "quoted and padded": re.sub(r"[^,\n]+", r' "\g<0>" ', CLEAN),
    "decimal commas": EUROPEAN,
    "decimal commas between tabs": EUROPEAN.replace(";", "\t"),
    "decimal commas between spaces": EUROPEAN.replace(";", " "),
    "decimal commas in quotes": re.sub(r"(-?\d+)\.(\d+)", r'"\1,\2"', CLEAN),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands points": EUROPEAN.replace("1234", "1.234"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u00a0234"),
    "typeset minus": CLEAN.replace("-", "−"),
    "windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "mac line ends": CLEAN.replace("\n", "\r"),
    "title": "Study 7, final\n\n" + CLEAN,
    "title from a spreadsheet": "Study 7,,,\n,,,\n" + CLEAN,
    "details of the export": "Exported,2024-02-01\nRows,4\n" + CLEAN,
    "comment as wide as the table": "# one, two, three, four, five\n" + CLEAN,
    "two rows of headings": "who,,what,\n" + CLEAN,
    "separator hint": "sep=;\n" + EUROPEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "empty rows": lines("", HEADER, "", *ROWS[:2], "  ", *ROWS[2:], ",,,", ""),
    "empty first column": lines(*(f",{row}" for row in [HEADER, *ROWS])),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators below the header": lines(HEADER, *(f"{row}," for row in ROWS)),
    "write.csv": lines(f'"",{HEADER}', *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))),
    "write.table": lines(HEADER, *(f'"{n}",{row}' for n, row in enumerate(ROWS, 1))).replace(",", " "),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("read") / "data.csv"

    def read(content, labels=()):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_data(path, labels)

    return read


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_table(read, form):
    assert read(SAVED[form], ["id", "absent"]).to_dict("list") == EXPECTED
    assert read(SAVED[form]).to_dict("list") == EXPECTED | {"id": [1, 1, 1, 1]}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert read(CLEAN.encode(encoding), ["id"]).to_dict("list") == EXPECTED


@pytest.mark.parametrize("name", datasets.names())
def test_bundled_files_are_read_as_pandas_reads_them(read, name):
    frame = read(datasets.example_files(name)["data.csv"])
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), datasets.load(name))


def test_the_index_holds_the_rows_that_a_spreadsheet_shows(read):
    frame = read('Title\n\ny,note\n1,a\n\n2,"two\nlines"\n3,c\n')
    assert (frame.index.name, frame.index.tolist()) == (FILE_ROW, [4, 6, 7])


@pytest.mark.parametrize("spelling", ["", "NA", ".", "n/a", "NaN", "#N/A", "NULL", " NA "])
def test_missing_values(read, spelling):
    frame = read(lines("n,id,y,sex,ok", "1" + f",{spelling}" * 4, "2,2,2.5,F,TRUE", "3,x,1,M,FALSE"), ["id"])
    assert frame.isna().sum(axis="columns").tolist() == [4, 0, 0]
    assert (frame["y"].dtype, frame["ok"].dtype) == ("float64", "boolean")


def test_some_words_are_missing_only_among_numbers(read):
    frame = read("y,ion,dose\n1.5,Na,None\nna,K,1\n.a,null,2\n")
    np.testing.assert_array_equal(frame["y"], [1.5, np.nan, np.nan])
    assert frame[["ion", "dose"]].to_dict("list") == {"ion": ["Na", "K", "null"], "dose": ["None", "1", "2"]}


def test_long_and_similar_ids_stay_distinct(read):
    ids = [str(2**53), str(2**53 + 1), str(2**70 + 1), "1.1", "1.10"]
    assert read(lines("id,y", *(f"{each},1" for each in ids), ",1"), ["id"])["id"].tolist()[:-1] == ids


@pytest.mark.parametrize("text", [CLEAN.replace("0.125", "BLQ"), EUROPEAN.replace("0,125", "BLQ")])
def test_a_stray_word_is_reported_with_its_row(read, text):
    with pytest.raises(DataError, match=r"it is 'BLQ' in row 5 of the file\. "):
        Table(read(text), ["y"]).numbers("y")


def test_infinity_is_kept_for_the_check_that_names_it(read):
    assert read("y\n1\nInf\n-inf\n")["y"].tolist() == [1, np.inf, -np.inf]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("y\n1,5\n2,25\n3\n", [1.5, 2.25, 3]),
        ("g;y\na;1,234\nb;2,500\n", [1.234, 2.5]),
        ("x\ty\n0,5\t1,234\n1\t2,500\n", [1.234, 2.5]),
        ('x,y\n0.5,"1,234"\n1,999\n', [1234, 999]),
        ("g;y\na;1.234\nb;2.500\n", [1.234, 2.5]),
        ("y,x\n1,5\n2,25\n", [1, 2]),
    ],
)
def test_the_rest_of_the_file_settles_what_a_mark_means(read, text, values):
    assert read(text)["y"].tolist() == values


@pytest.mark.parametrize("text", ["g\ty\na\t1,234\nb\t999\n", "g;y\na;1,5\nb;2.5\n"])
def test_a_comma_in_doubt_is_an_error_once_the_column_is_used(read, text):
    with pytest.raises(DataError, match="decimal point and no thousands separator"):
        Table(read(text), ["y"]).numbers("y")


def test_odd_names_and_unnamed_columns_are_kept(read):
    frame = read(',"dose\n(mg)",y,y,2020,\nAnn,1,2,3,4,late\nBo,1,2,3,4,\n')
    assert list(frame) == ["column 1", "dose (mg)", "y", "y", "2020", "column 6"]


def test_a_first_row_without_numbers_is_not_taken_for_the_header(read):
    assert read("id,y\na,BLQ\nb,1\nc,2\n")["y"].tolist() == ["BLQ", "1", "2"]


def test_the_grouping_column_tells_the_header_from_a_title_as_wide(read):
    assert list(read("Study A, final\nid,y\na,1\nb,2\n", ["id"])) == ["id", "y"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "It is empty"),
        ("\ufeff \n,,\n", "It is empty"),
        (HEADER, "no rows of data"),
        ("1,2.5\n2,3.5\n", "no header: row 1"),
        (bytes(range(256)), "not text"),
        (b"\xef\xbb\xbfy\n\xfc\n", "marked as UTF-8, but byte 6"),
        (b"\x1f\x8b\x08\x00", "compressed"),
        ("<!DOCTYPE html>\n<html>", "HTML"),
        ('[{"y": 1, "x": 2}]', "JSON"),
        (
            CLEAN.replace(".", ","),
            r"Row 2 has 5 cells, but the header in row 1 has 4 \(4 of 4.*decimal comma",
        ),
        ("id,y\n1,2,5\n2,3,5\n", "decimal comma"),
        ("id,w,y\na,1,\na,1,4,\na,1,3\n", "Row 3 has 4 cells"),
        (CLEAN + "1,None,3", "Row 6 has 3 cells.*cut short"),
        (CLEAN.replace("1,None,0", '1,"None,0'), "Line 4 has a quotation mark"),
        ('id,y,note\na,1,x\nb,2,"\nc,3,"\nd,4,y\n', "Line 3 has a quotation mark"),
        (CLEAN + "Total,,3,1233.875\n", "Row 6 starts with 'Total'"),
        ("x;y\n0,5;1.234\n1;987\n", r"column 'y' holds 1\.234"),
        ("v;x;y\n1.5;0,5;1.234\n2;1;987\n", r"column 'y' holds 1\.234"),
    ],
)
def test_a_file_in_doubt_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(DataError, match=rf"Cannot read .*data\.csv\. .*{cause}"):
        read(content)


def test_a_wrong_path(tmp_path):
    (tmp_path / "theoph.csv").touch()
    with pytest.raises(DataError, match=r"no such file.*Did you mean 'theoph\.csv'"):
        read_data(tmp_path / "teoph.csv")
    with pytest.raises(DataError, match="It is a folder"):
        read_data(tmp_path)
    with pytest.raises(DataError, match="cannot open it"):
        read_data(Path("a,b\n1,2\n" * 1000))


PIECES = [*',;\t "\n\n\n.-#', "1", "25", "000", "y", "id", "NA", "e", "TRUE", "Total", "é"]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(content=st.binary(max_size=40) | st.lists(st.sampled_from(PIECES), max_size=40).map("".join))
def test_any_file_gives_a_table_or_a_data_error(read, content):
    try:
        frame = read(content, ["id"])
    except DataError as error:
        assert str(error).startswith("Cannot read")
    else:
        assert len(frame) > 0 and frame.index.is_monotonic_increasing


@settings(derandomize=True, deadline=None, max_examples=100)
@given(
    values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=6),
    style=st.sampled_from([(",", "."), ("\t", "."), (";", "."), (";", ",")]),
)
def test_numbers_come_back_to_the_last_bit(read, values, style):
    text = pd.DataFrame({"id": "a", "y": values}).to_csv(index=False, sep=style[0], decimal=style[1])
    assert read(text)["y"].tolist() == values
