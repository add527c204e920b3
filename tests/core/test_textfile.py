import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spindoctor_fx import Waveform
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_table, read_text
from spindoctor_fx.geometry.cells.files import read_cells
from spindoctor_fx.geometry.neuron.skeleton import read_skeleton
from spindoctor_fx.physics.acquisition.sequences import time_course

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
        ("Traced,by,us\nt,g\n0,1.5\n2,-3\n", ("t", "g"), [3, 4]),
        ("2024 was the year of this scan\n0,1.5\n2,-3\n", (), [2, 3]),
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


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("x,y,r,note\n0,1,2,\n6,0,3.5,checked\n", "x y r"),
        ("x,y,r,note\n0,1,2,\n6,0,3.5,\n", "x y r"),
        ("x,y,r,note\n0,1,2,7\n6,0,3.5,2nd try\n", "x y r"),
        ("x,y,r,note\n0,1,2,a; b, 4\n6,0,3.5,NaN\n", "x y r"),
        ('x,y,r,Bemerkung\n0,1,2,"gut, 5"\n6,0,3.5,\n', "x y r"),
        ("x,y,r,date\n0,1,2,2024-01-03\n6,0,3.5,3.1.2024\n", "x y r"),
        ("name,x,y,r\ncell #1,0,1,2\nbig cell 2,6,0,3.5\n", "x y r"),
        ("id,x,y,r\n1,0,1,2\n2a,6,0,3.5\n", "x y r"),
        ("r;kind;x;y\n0;axon;1;2\n6;glia, small;0;3,5\n", "r x y"),
        ("r\tkind\tx\ty\n0\t\t1\t2\n6\tsmall glia\t0\t3.5\n", "r x y"),
        ("r x y note\n0 1 2 checked by two of us\n6 0 3.5\n", "r x y"),
        ("r x y note\n0 1 2 cell 1\n6 0 3.5 cell 2\n", "r x y"),
        ("r x y Kommentar\n0 1 2\n6 0 3.5\n", "r x y"),
        ("0 1 2 see 4 and 5\n6 0 3.5 see 4 and 5\n", ""),
        ('name,x,y,r\n"two\nlines",0,1,2\n"b",6,0,3.5\n', "x y r"),
        ("# r x y note\n0 1 2\n6 0 3.5 fine\n", "r x y"),
        ('"r" "x" "y"\n"a" 0 1 2\n"b" 6 0 3.5\n', "r x y"),
        ("My cells of 3 May\nr, x, y, who\n0, 1, 2, Ann\n6, 0, 3.5, Bo\n", "r x y"),
        ("0 1 2 a long note that has far more words than numbers\n6 0 3.5\n", ""),
        ("cell #1,0,1,2\nglia,6,0,3.5\n", ""),
        ("The two cells that we traced\n0 1 2 axon\n6 0 3.5 glia\n", ""),
    ],
)
def test_columns_of_text_are_left_out(save, text, header):
    table = read_table(save(text))
    assert table.values.tolist() == [[0, 1, 2], [6, 0, 3.5]]
    assert table.header == tuple(header.split())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,r,note\n0,0,two,a\n6,0,3,b\n", "line 2: 'two'"),
        ("x,y,r,note\n0,0,two,a\n6,0,three,b\n", "line 2: 'two'"),
        ("x,y,r,note\n0,0,2,a\n6,0,,b\n", "line 3: column 3 is empty"),
        ("name,x,y,r\na,0,0,2\nb,6,,3\n", "line 3: column 3 is empty"),
        ("x,y,z,r\n0,0,2\n6,0,3\n", "line 2: .*3 values where the heading has 4"),
        ("two,0,2nd try\n0,0,\n", "line 1: 'two'"),
        ('x,y,r,note\n0,0,2,"two\nlines"\n6,O,3,\n', "line 4: 'O'"),
        ("name,x,y,r\na,0,0,2\nb,6,0,3\nTotal,6,0,5\n", "line 4: 'Total' seems to sum up"),
        ("0 0 2 a\n6 0 b\n9 0 1 c\n", "line 2: 'b'"),
        ("0 O 2 a rather long note on this row\n6 0 3\n", "line 1: 'O'"),
        ("0 0 2 a\n6 0 3 4\n", "line 1: 'a'"),
        ("0 0 2\n6 0 3\n9 0 1 O00\n", "line 3: 'O00'"),
        ("0 0 2um\n6 0 3um\n", "line 1: '2um'"),
        ("0 0 2 a\nthe rest\n6 0 3 b\n", "line 2: 'the'"),
        ("0 ms 1 mT/m\n2 ms 3 mT/m\n", "line 1: 'ms' is a unit"),
        ("0 0 2\n6 0 3 mm\n", "line 2: 'mm' is a unit"),
        ("x,y,r,unit\n0,0,2,px\n", "line 2: 'px' is a unit"),
        ("name r x y\nbig cell 1 2 3\nsmall cell 4 5 6\n", "line 1: there are 4 column names"),
    ],
)
def test_faults_beside_text_are_named(save, text, message):
    with pytest.raises(InputError, match=rf"table\.csv.*{message}"):
        read_table(save(text))


_notes = st.lists(st.sampled_from(["", "ok", "see 4 and 5", "2nd try"]), min_size=5, max_size=5)


@seeded
@given(_rows, _notes, st.sampled_from("\t,;"), st.integers(0, 3), st.none() | st.integers(0, 5))
def test_notes_change_no_number_and_hide_no_typo(save, rows, notes, separator, column, typo):
    fields = [["x", "y", "z"], *(list(map(repr, row)) for row in rows)]
    if typo is not None:
        fields[1 + typo // 3][typo % 3] = "l"
    for row, note in zip(fields, ["note", "first", *notes], strict=False):
        row.insert(column, note)
    file = save("\n".join(map(separator.join, fields)))
    if typo is None:
        assert np.array_equal(read_table(file).values, rows)
    else:
        with pytest.raises(InputError, match=f"line {2 + typo // 3}:"):
            read_table(file)


def test_stray_quotes_in_notes_hide_no_row(save):
    assert read_table(save('0,0,2,"big\n6,0,3,\n9,0,1,about 5"\n')).lines.tolist() == [1, 2, 3]


def test_cells_waveforms_and_neurons_may_have_text(save):
    cells = read_cells(save("label,r,x,y,note\n1,2,0,0,\n2,3,6,0,checked\n"), 2)
    assert (cells.radii.tolist(), cells.centres.tolist()) == ([2, 3], [[0, 0], [6, 0]])
    waveform = Waveform(file=save("phase,g [mT/m],t [ms]\nup,50,0\ndown,-50,4\n"))
    assert (
        time_course(waveform).given.duration,
        time_course(waveform).given.peak,
    ) == pytest.approx((4000, 0.05))
    neuron = read_skeleton(save("1 1 0 0 0 4 -1 soma\n2 3 9 0 0 1 1 first branch\n"))
    assert neuron.radii.tolist() == [4, 1]


def test_a_further_column_never_stands_in_for_one_of_text(save):
    with pytest.raises(InputError, match="line 1: column 2 has 'soma' where a number belongs"):
        read_skeleton(save("1 soma 0 0 0 4 -1 0\n2 axon 9 0 0 1 1 0\n"))
