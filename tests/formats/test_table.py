"""Every saved form of a table gives the clean table's numbers, or a message that names the cause."""

import gzip
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from irgnm_hpc.errors import InputError
from irgnm_hpc.formats.tables import table as table_module
from irgnm_hpc.formats.tables.table import read_points, read_table

CLEAN = "x,y,value\n0.125,0.5,-1.5\n0.25,0.75,1234.5\n"
NUMBERS = [[0.125, 0.5, -1.5], [0.25, 0.75, 1234.5]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def save(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


def numbers(path):
    table = read_table(path)
    table.require_one_unit("x", "y")
    return np.column_stack([table.numbers(name) for name in ("x", "y", "value")]).tolist()


FORMS = {
    "decimal commas": GERMAN,
    "quoted decimal commas": 'x,y,value\n"0,125","0,5","-1,5"\n"0,25","0,75","1234,5"\n',
    "decimal commas between spaces": GERMAN.replace(";", "  "),
    "points group thousands": GERMAN.replace("1234", "1.234"),
    "commas group thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "spaces group thousands": GERMAN.replace("1234", "1\u202f234"),
    "typeset minus": CLEAN.replace("-", "\u2212"),
    "fortran": CLEAN.replace("1234.5", "1.2345D+03"),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": ("Température à 20 °C\n" + CLEAN).encode("cp1252"),
    "title that mentions columns": "Table of x y value readings\n2 rows\n\n" + CLEAN,
    "title with numbers": "Run,7\nDate,2024-05-01\n" + CLEAN,
    "excel separator line": "sep=;\n" + GERMAN,
    "savetxt": CLEAN.replace("x,y,value", "# x y value"),
    "savetxt with spaces": CLEAN.replace(",", " ").replace("x y value", "# x,y,value"),
    "comma and space": CLEAN.replace(",", ", "),
    "units": CLEAN.replace("x,y,value", "X (m),Y [m],Value (V)"),
    "units between spaces": CLEAN.replace("x,y,value", "x (m),y (m),value (V)").replace(",", " "),
    "row of units": CLEAN.replace("value\n", "value\nm,m,V\n"),
    "joined files": CLEAN.replace("\n0.25", "\nx,y,value\n0.25"),
    "comments": CLEAN.replace("\n0.25", ' # first\n# "a, b\n,,\n0.25'),
    "tab after the comment sign": "#\t" + CLEAN.replace(",", "\t"),
    "index column named #": "#,x,y,value\n1,0.125,0.5,-1.5\n2,0.25,0.75,1234.5\n",
    "aligned with tabs": "x\t\ty\tvalue\n0.12500000\t0.5\t-1.5\n0.25\t\t0.75\t1234.5\n",
    "title above a date": "Positions x y of the run\nday 7\n" + CLEAN,
    "joined files of mostly text": "x,y,value,p,q,r,s\n0.125,0.5,-1.5,k,k,k,k\nx,y,value,p,q,r,s\n0.25,0.75,1234.5\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "pandas index": ",x,y,value\n0,0.125,0.5,-1.5\n1,0.25,0.75,1234.5\n",
    "note over two lines": 'x,y,value,note\n0.125,0.5,-1.5,"one\ntwo"\n0.25,0.75,1234.5\n',
    "markdown": "| x | y | value |\n|---|---|---|\n| 0.125 | 0.5 | -1.5 |\n| 0.25 | 0.75 | 1234.5 |\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_numbers(saved, form):
    assert numbers(saved(FORMS[form])) == NUMBERS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("x,y,value\n", "no rows"),
        ("0.1,0.2,0.3\n", "no line names the columns"),
        ("0.1,0.2,0.3\n" + CLEAN, "line 1: a row stands above the header"),
        (CLEAN + "0,5,0,5,1,5\n", "line 4: 6 cells.*decimal commas"),
        ("x y value note\n0.1 0.2 7\n", "line 2: 3 cells.*NaN"),
        (CLEAN + "0.1,0.2,inf\n", "line 4: value is infinite"),
        (CLEAN + "0.1,0.2,1e999\n", "line 4: value is infinite"),
        (CLEAN + "0.1,0.2,1_0\n", "line 4: value is '1_0'"),
        (CLEAN + "0.1,0.2,10²\n", "line 4: value is '10²'"),
        (CLEAN + "#REF!,0.2,1\n", "line 4: x is '#REF!'"),
        (CLEAN + '0.1,0.2,"1,234"\n', "line 4: .*ambiguous: it may mean 1234 or 1.234"),
        (GERMAN + "0,1;0,2;1.234\n", "line 4: .*ambiguous"),
        ("x,y,value,sigma\n0.1,0.2,0.01\n", "line 2: 3 cells.*Complete the row"),
        ("x;y;value\n0.5;2;1,234 # run 2024\n", "line 2: .*ambiguous"),
        ("x;y;value\n1;2;1,234\n", "line 2: .*ambiguous"),
        ('x,y,value,note\n0.1,0.2,3,"open\n0.2,0.3,4,b\n', "line 2: a quote is not closed"),
        ("x,y,value,Value\n1,2,3,4\n", "2 columns named 'value'"),
        ("x (mm),y (m),value\n1,2,3\n", "x in mm and y in m"),
        (gzip.compress(CLEAN.encode(), mtime=0), "gzip"),
        (b"PK\3\4 and no more", "cannot be read"),
        (b"\1\2\0\0\0\0\3", "not a text file"),
    ],
)
def test_doubtful_tables_are_refused_with_the_cause(saved, content, message):
    with pytest.raises(InputError, match=message):
        numbers(saved(content))


@pytest.mark.parametrize(
    ("rows", "values"),
    [
        ("0,5;1;1,234\n", [1.234]),
        ("0.5;1;1.234\n", [1.234]),
        ("1;1;1.234\n1;1;2.345,5\n", [1234, 2345.5]),
        ("1;1;1,234\n1;1;2,345.5\n", [1234, 2345.5]),
    ],
)
def test_other_cells_settle_an_ambiguous_mark(saved, rows, values):
    assert read_table(saved("x;y;value\n" + rows)).numbers("value").tolist() == values


def test_marks_for_no_value_keep_their_row_and_line(saved):
    table = read_table(saved("title\n\nvalue,x,y\n,1,1\nNaN,1,1\n\n#N/A,1,1\n---,1,1\n2,1,1\n"))
    assert np.isnan(table.numbers("value")).tolist() == [True, True, True, True, False]
    assert table.lines.tolist() == [4, 5, 7, 8, 9]


def test_workbook_with_a_title_and_a_sheet_of_notes(saved):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("readings")
    for row in (["Run 7"], [], [None, "X", "Y", "Value"], [None, *NUMBERS[0]], [], [None, 0.25, "0,75", 1234.5]):
        sheet.append(row)
    book.save(file)
    assert numbers(saved(file.getvalue())) == NUMBERS
    assert read_table(saved(file.getvalue())).lines.tolist() == [4, 6]
    book.copy_worksheet(sheet)
    book.save(file := io.BytesIO())
    with pytest.raises(InputError, match="readings, readings Copy all hold tables"):
        read_table(saved(file.getvalue()))


def test_numpy_arrays(tmp_path):
    path, (x, y, value) = tmp_path / "data.npz", np.transpose(NUMBERS)
    np.savez(path, X=x, y=y[:, None], value=value, notes=np.eye(5))
    assert numbers(path) == NUMBERS
    np.savez(path, points=np.column_stack([x, y]), value=value, sigma=0.5)
    assert numbers(path) == NUMBERS
    assert read_table(path).numbers("sigma").tolist() == [0.5, 0.5]
    for wrong, message in ((np.ones(3), "each of the 3 rows"), (value * 1j, "complex"), ([{}, {}], "cannot be read")):
        np.savez(path, x=x, y=y, value=wrong)
        with pytest.raises(InputError, match=message):
            read_table(path)


def test_missing_and_oversized_files(saved, monkeypatch):
    path = saved(CLEAN)
    with pytest.raises(InputError, match="does not exist. Did you mean 'data.csv'"):
        read_table(path.with_name("dta.csv"))
    with pytest.raises(InputError, match="is a folder"):
        read_table(path.parent)
    monkeypatch.setattr(table_module, "MAX_BYTES", 10)
    with pytest.raises(InputError, match="at most"):
        read_table(path)


def test_points_come_from_a_data_table_or_from_bare_coordinates(saved):
    points, lines = read_points(saved(CLEAN + "\n1,1,not read\n"), 2)
    assert (points.tolist(), lines.tolist()) == ([[0.125, 0.5], [0.25, 0.75], [1, 1]], [2, 3, 5])
    assert read_points(saved("1 2 3\n4 5 6\n"), 3)[0].tolist() == [[1, 2, 3], [4, 5, 6]]
    assert read_points(saved("x,y,z\n1,2,0\n3,4,0\n"), 2)[0].tolist() == [[1, 2], [3, 4]]
    for content, dimension, message in (
        (CLEAN, 3, "needs a column named 'z'"),
        ("x,y,z\n1,2,0\n3,4,1\n", 2, "line 3: z varies"),
        ("x,y\n1,2\n3,\n", 2, "line 3: y is missing"),
        ("1,2,3\n", 2, "no line names the columns"),
    ):
        with pytest.raises(InputError, match=message):
            read_points(saved(content), dimension)


@settings(max_examples=150)
@given(
    rows=st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False, allow_subnormal=False)] * 3),
        min_size=1,
        max_size=5,
    ),
    order=st.permutations(range(4)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Messung für März\n", "# run 7, 20 °C\n\n"]),
    prefix=st.sampled_from(["", "#", "# "]),
    letters=st.sampled_from([str.lower, str.upper, str.title]),
    quote=st.sampled_from(["", '"']),
)
def test_any_mix_of_forms_gives_the_same_numbers(
    saved, rows, order, marks, encoding, newline, title, prefix, letters, quote
):
    rows = [(0.5, 0.25, 0.75), *rows]  # shows the decimal mark
    cells = [[letters(name) for name in ("x", "y", "value", "note")]]
    cells += [[*(repr(number).replace(".", marks[1]) for number in row), "é"] for row in rows]
    lines = [marks[0].join(quote + row[column] + quote for column in order) for row in cells]
    text = (title + prefix + "\n".join(lines)).replace("\n", newline)
    assert numbers(saved(text.encode(encoding))) == [list(row) for row in rows]


@settings(max_examples=300)
@given(
    st.sampled_from(["", "x,y,value\n", "x y value\n", "x;y;value\n"]), st.text('xy01.,;\t "#\n\re-(\0é', max_size=40)
)
def test_any_text_is_read_or_refused(saved, header, body):
    path = saved(header + body)
    try:
        assert np.isfinite(read_points(path, 2)[0]).all()
    except InputError as error:
        assert str(path) in str(error)
