import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spindoctor_fx.errors import InputError
from spindoctor_fx.textfile import read_table, read_text

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=150)


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "table.csv"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-be", "cp1252"],
)
def test_encodings_and_line_ends(save, encoding, newline):
    text = "t (µs)\n1\n"
    assert read_text(save(text.replace("\n", newline).encode(encoding))) == text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf \r\n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "binary"),
        (b"PK\3\4\x14\0\6\0", "spreadsheet"),
        ("1 2".encode("utf-16")[:-1], "damaged"),
    ],
)
def test_what_is_not_text(save, content, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_text(save(content))


def test_missing_file_and_folder(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)


@pytest.mark.parametrize(
    ("text", "header", "lines"),
    [
        ("0 1.5\n2 -3", (), [1, 2]),
        ("t,g\n0, 1.5\n\n2, -3\n", ("t", "g"), [2, 4]),
        ("sep=;\nt (ms);g (mT/m);\n0;1,5;\n;;\n2;−3;\n", ("t (ms)", "g (mT/m)"), [3, 5]),
        ("t (ms)  g [T/m]\n0 1,5\n2 -3\n", ("t (ms)", "g [T/m]"), [2, 3]),
        ("start time\tg\n0\t1,5\n2\t-3\n", ("start time", "g"), [2, 3]),
        ('"t","g"\n"0","1,5"\n"2","-3"\n', ("t", "g"), [2, 3]),
        ("Scan 7\nExported on 3 May\n\nt g\n0 1.5 # up\n% down\n2 -3D0\n", ("t", "g"), [5, 7]),
        ("My waveform,\nt,g\n0,1.5\n2,-3\n", ("t", "g"), [3, 4]),
        ("# t (ms), g\n0,1.5\n2,-3\n", ("t (ms)", "g"), [2, 3]),
        ("# my waveform\n0 1.5\n2 -3\n", (), [2, 3]),
    ],
)
def test_forms_of_one_table(save, text, header, lines):
    table = read_table(save(text))
    assert table.values.tolist() == [[0, 1.5], [2, -3]]
    assert (table.header, table.lines.tolist()) == (header, lines)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("O.5,1\n2,3\n", "line 1: 'O.5'"),
        ("0ms 1mT\n2 3\n", "line 1: '0ms'"),
        ("t,g\nzero,1\n2,3\n", "line 2: 'zero'"),
        ("t,g\nzero\n2,3\n", "line 2: 'zero'"),
        ("t,g\n0;1\n2,3\n4,5\n", "line 2: '0;1'"),
        ("t,g\nms,mT/m\n2,3\n", "line 2.*units in brackets"),
        ("t g\nms mT/m\n2 3\n", "line 2.*units in brackets"),
        ("0\n2 3\n4 5\n", "line 1.*1 values"),
        ("0,1\n2,3,4\n5,6\n", "line 2.*3 values"),
        ("0,1,2\n2,,4\n", "line 2: column 2 is empty"),
        ("0,1\n2,nan\n", "line 2: 'nan'"),
        ("inf,nan\n2,3\n", "line 1: 'inf'"),
        ("0,1\n2,1e999\n", "line 2: '1e999'"),
        ("0,1\n#N/A,3\n", "line 2: '#N/A'"),
        ("0,1\n2,5%\n", "line 2: '5%'"),
        ("0;1,234\n2;3\n", "line 1.*decimals or thousands"),
        ("0;1,5\n2;3.5\n", "line 1.*'3.5' on line 2"),
        ("t,g\n0,5,1,5\n", "line 1.*2 column names, but 4"),
        ("t,g\n", "no rows of numbers"),
    ],
)
def test_faults_are_named(save, text, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_table(save(text))


_numbers = st.floats(allow_nan=False, allow_infinity=False)
_rows = st.lists(st.tuples(_numbers, _numbers, _numbers), min_size=2, max_size=5)
_separators = st.sampled_from([" ", "\t", ",", ", ", ";"])


@seeded
@given(_rows, _separators, st.sampled_from(["\n", "\r\n", "\n\n", " # note\n"]))
def test_numbers_come_back_exactly(save, rows, separator, end):
    text = "".join(separator.join(map(repr, row)) + end for row in rows)
    assert np.array_equal(read_table(save(text)).values, rows)


@seeded
@given(_rows, _separators, st.booleans(), st.integers(0, 5), st.sampled_from(["x", "1..2", "-"]))
def test_a_mistyped_value_is_never_skipped(save, rows, separator, named, place, typo):
    fields = [list(map(repr, row)) for row in rows]
    fields[place // 3][place % 3] = typo
    text = "\n".join(map(separator.join, [["x", "y", "z"]] * named + fields))
    with pytest.raises(InputError, match=f"line {1 + named + place // 3}:"):
        read_table(save(text))


@seeded
@given(st.text('01.,;-e"# \t\n\rx(', max_size=30) | st.binary(max_size=30))
def test_anything_is_a_table_or_an_input_error(save, content):
    try:
        table = read_table(save(content))
    except InputError as error:
        outcome = "table.csv" in str(error)
    else:
        outcome = np.isfinite(table.values).all() and len(table.values) == len(table.lines)
    assert outcome
