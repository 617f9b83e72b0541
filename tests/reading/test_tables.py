"""Tables as data, patterns, bodies, guesses and trajectories: no row is lost, and none is added."""

import numpy as np
import pandas as pd
import pytest

import bridge_numerics as bn
from bridge_numerics.io.trajectory import read_trajectory
from tests.support import CASES

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FAULTS = CASES / "faults" / "files"
VALUES = [5, 6, 7, 6, 5, 4]
MATRIX = np.array([[0, 1, 2], [1, 2, 3], [4.5, 5, 6], [7, 8, 9]])


def problem(shape=(), parameters=None, **states):
    tables = {"control": {"horizon": 1}, "parameters": parameters or {}}
    if not shape:
        model = {"kind": "landscape", "coordinates": ["x", "y"], "drift": ["0", "0"]}
        ends = {"initial": [0, 0], "target": [1, 1]}
    else:
        model = {"kind": "field", "fields": ["c"], "controls": ["reaction"]}
        ends, axes = {"initial": "0", "target": "1"}, ["x", "y"][: len(shape)]
        tables["domain"] = {"coordinates": axes, "bounds": [[0, 1]] * len(axes), "shape": shape}
    return bn.load_problem(tables | {"model": model, "states": ends | states})


def datum(file, shape=(), **keys):
    return problem(shape, {"f": {"file": str(file), **keys}}).data["f"].tolist()


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return str(tmp_path / "a.csv")

    return save


@pytest.mark.parametrize(
    ("name", "shape", "keys", "values"),
    [
        ("named-column.csv", (), {}, VALUES),
        ("named-column.csv", [6], {}, [VALUES]),
        ("t-and-value.csv", (), {}, VALUES),
        ("decimal-comma-column.csv", (), {}, np.add(VALUES, 0.5).tolist()),
        ("decimal-comma-column.csv", [6], {}, [np.add(VALUES, 0.5).tolist()]),
        ("decimal-comma-column.csv", [2], {}, [[x, 5] for x in VALUES]),
        ("pandas-series.csv", (), {"header": True}, VALUES),
        ("pandas-series.csv", (), {"header": False}, [0, *VALUES]),
        ("pandas-row.csv", [6], {"header": True}, [VALUES]),
        ("pandas-row.csv", (), {}, VALUES),
    ],
)
def test_files_that_were_misread_or_refused_are_read(name, shape, keys, values):
    assert datum(FAULTS / name, shape, **keys) == values


@pytest.mark.parametrize(
    ("name", "shape", "message"),
    [
        ("pandas-gap.csv", (), "line 3 is empty"),
        ("excel-na.csv", (), "line 6, column 1: '#N/A' is not a number"),
        ("thousands.tsv", [6], "line 1: '1,000' may have .* thousands"),
    ],
)
def test_ambiguous_files_are_refused_with_the_line_and_the_value(name, shape, message):
    with pytest.raises(bn.InputError, match=message):
        datum(FAULTS / name, shape)


@pytest.mark.parametrize(
    "text",
    [
        "0,1,2\n1,2,3\n4.5,5,6\n7,8,9\n",
        "0,1,2\n1.0,2.0,3.0\n4.5,5.0,6.0\n7.0,8.0,9.0\n",
        "0;1;2\n1;2;3\n;;\n4,5;5;6\n7;8;9\n;;\n",
        "0\t1\t2\n1\t2\t3\n\n4,5\t5\t6\n7\t8\t9\n",
        "0,\t1,\t2\n1,\t2,\t3\n4.5,\t5,\t6\n7,\t8,\t9\n",
        "# the field at time zero\n0 1 2 # top\n1\t2  3\n# middle\n4.5 5 6\n7 8 9",
        "# at time zero\n0 1 2\n1 2 3\n4.5 5 6\n7 8 9",
        '"0,1,2"\n"1,2,3"\n"4.5,5,6"\n"7,8,9"\n',
        "sep=;\n0;1;2\n1;2;3\n4.5;5;6\n7;8;9\n",
        "My field\n\na,b,c\n0,1,2,\n1,2,3,\n4.5,5,6,\n7,8,9,\n",
        pd.DataFrame(MATRIX).to_csv(),
        pd.DataFrame(MATRIX).to_csv(index=False),
        pd.DataFrame(MATRIX, columns=list("abc")).reset_index().to_csv(),
    ],
)
def test_a_matrix_is_read_however_it_is_saved(saved, text):
    assert datum(saved(text), [4, 3]) == [MATRIX.tolist()]
    assert np.array_equal(problem([4, 3], initial={"file": saved(text)}).initial, MATRIX)


@pytest.mark.parametrize(
    ("text", "shape", "message"),
    [
        ("#N/A\n6\n7\n", (), "line 1, column 1: '#N/A'"),
        ("n/a\n6\n7\n", (), "line 1, column 1: 'n/a'"),
        ("about 5\n6\n7\n", (), "line 1, column 1: 'about 5'"),
        ("f\nn/a\n6\n7\n", (), "line 2, column f: 'n/a'"),
        ("f\n5\n6\nNA\n", (), "line 4, column f"),
        ('""\n6\n7\n', (), "line 1 is empty"),
        ('5\n6\n7\n""\n', (), "line 4 is empty"),
        ("900\n1,000\n950\n", (), "line 2: '1,000'"),
        ("0,5\n1,6\n2,7\n", (), "line 1: '0,5' may be one number or two"),
        ("0,5.0\n1,6.0\n2,7.0\n", (), r"has shape \[3, 2\]"),
        (",f\n0.0,5\n0.3,6\n1.0,7\n", (), "line 2: '0.0' is in column 1, which has no name"),
        ("seconds,f\n0,5\n0.3,6\n1,7\n", (), "columns seconds, f.*any times as t"),
        ("t,f\n0,5\n0.3,\n1,7\n", (), "line 3, column f: ''"),
        ("t,a,b\n0,5,6\n", [2], "has one time"),
        ("1,x,3\n4,5,6\n7,8,9\n", [3], "line 1, column 2: 'x'"),
        ("NA,NA,NA\n4,5,6\n7,8,9\n", [3], "line 1"),
        ("a,b,c\nNA,NA,NA\n4,5,6\n7,8,9\n", [3], "line 2"),
        ("1,2\n4,5,6\n7,8,9\n", [3], "line 2 has 3 cells"),
        ("1,2,3\n,,\n7,8,9\n", [3], "line 2 is empty"),
    ],
)
def test_no_damaged_row_is_passed_over(saved, text, shape, message):
    with pytest.raises(bn.InputError, match=message):
        datum(saved(text), shape)


@pytest.mark.parametrize(
    ("name", "shape", "values", "message"),
    [
        ("pandas-series.csv", (), [0, *VALUES], "line 1: '0' was read as values"),
        ("pandas-series.csv", [6], [VALUES], "line 1: '0' was read as pandas' header"),
        ("pandas-row.csv", [6], [list(range(6)), VALUES], "line 1: '0,1,2,3,4,5' was read as val"),
    ],
)
def test_a_row_that_may_be_pandas_header_is_named(name, shape, values, message):
    with pytest.warns(UserWarning, match=f"{name}, {message}.*header = true"):
        assert datum(FAULTS / name, shape) == values


@pytest.mark.parametrize(
    ("text", "shape", "values"),
    [
        ("0,1,2,3\n", (), [0, 1, 2, 3]),
        ("5,6\n", (), [5, 6]),
        ("Results\n5 6\n7 8\n", [2], [[5, 6], [7, 8]]),
        ('"f"\n"1" 5\n"2" 6\n', (), [5, 6]),
        ('"5" # at first\n"6"\n', (), [5, 6]),
        ("# in time\n5 6\n7 8\n", [2], [[5, 6], [7, 8]]),
        ("# time dependent forcing\n5 , 6\n7 , 8\n", [2], [[5, 6], [7, 8]]),
        ("5 6 7\n# next time step\n7 8 9\n9 8 7\n", [3], [[5, 6, 7], [7, 8, 9], [9, 8, 7]]),
        ("5\t\t6\n7000\t8\n", [2], [[5, 6], [7000, 8]]),
        ("# t f\n0 5\n1 6\n", (), [5, 6]),
    ],
)
def test_comments_and_padding_are_no_part_of_a_table(saved, text, shape, values):
    assert datum(saved(text), shape) == values


def test_a_comment_names_no_times_if_the_grid_needs_every_column(saved):
    with pytest.warns(UserWarning, match="'# time dependent forcing' was read as a comment"):
        assert datum(saved("# time dependent forcing\n0 1 5\n1 2 3"), [3]) == [[0, 1, 5], [1, 2, 3]]
    guess = problem(guess={"file": saved("# y x\n0 0\n4 2\n1 1\n")}).guess
    assert guess(np.array([0.5])).tolist() == [[2, 4]]


def test_a_first_row_that_counts_stays_a_row_with_a_warning_unless_it_is_declared(saved):
    for text in ("0\n0.5\n1.0\n", "# by hand\n0\n0.5\n1\n"):
        with pytest.warns(UserWarning, match="'0' was read as values"):
            assert datum(saved(text)) == [0, 0.5, 1]
    assert datum(saved("0\n0.5\n1\n"), header=False) == [0, 0.5, 1]
    assert datum(saved("0.0\n0.5\n1.0\n")) == [0, 0.5, 1]
    assert datum(saved(pd.Series([5, 6, 7]).to_csv())) == [5, 6, 7]


def test_a_blank_line_in_one_column_is_skipped_with_a_warning(saved):
    with pytest.warns(UserWarning, match="line 3 of a.csv was skipped"):
        assert datum(saved("5\n6\n\n7\n")) == [5, 6, 7]
    assert datum(saved("5\n\n6\n\n7\n\n")) == [5, 6, 7]
    assert datum(saved('Forces\n""\nf,remark\n5,good\n6,good\n')) == [5, 6]


def test_columns_are_matched_by_name(saved):
    assert datum(saved("g,t,f\n1,0,2\n3,1,4\n")) == [2, 4]
    assert datum(saved("g,t,f\n1,0,2\n3,1,4\n"), array="g") == [1, 3]
    assert datum(saved("G,TIME,F\n1,0,2\n3,1,4\n")) == [2, 4]
    assert datum(saved("T,t\n300,0\n310,1\n")) == [300, 310]
    guess = problem(guess={"file": saved("T,Y,X\n0,0,0\n1,4,2\n4,1,1\n")}).guess
    assert guess(np.array([0.25])).tolist() == [[2, 4]]
    guess = problem(guess={"file": saved("t,y,x,u_x\n0,0,0,9\n1,4,2,9\n4,1,1,9\n")}).guess
    assert guess(np.array([0.25])).tolist() == [[2, 4]]
    tables = {
        "model": {"kind": "particles", "coordinates": ["x", "y"]},
        "particles": {"count": 2},
        "control": {"horizon": 1},
        "states": {"initial": {"file": saved("id,y,x\n1,5,6\n2,7,8\n")}, "target": [[0, 0]] * 2},
    }
    assert bn.load_problem(tables).initial.tolist() == [[6, 5], [8, 7]]
    with pytest.raises(bn.InputError, match="columns t, c"):
        problem([2], initial={"file": saved("t,c\n0,1\n1,2\n")})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,n/a,0\n0.5,1,2\n1,1,1\n", "line 1, column 2"),
        ("0,0\n2,1\n,\n1,1\n", "line 3 is empty"),
    ],
)
def test_a_trajectory_without_a_header_loses_no_row(saved, text, message):
    with pytest.raises(bn.InputError, match=message):
        read_trajectory(problem(), saved(text))


def test_a_trajectory_keeps_a_row_that_counts_its_columns(saved):
    found = read_trajectory(problem(), saved("0;0;0\n0,5;1;1\n1;2;3\n"))
    assert found.state.tolist() == [[0, 0], [1, 1], [2, 3]]
    with pytest.warns(UserWarning, match="line 1 of the table, '0,1', was read as values"):
        found = read_trajectory(problem(), saved("0,1\n2.0,0.5\n3.0,0.5\n1.0,1.0\n"))
    assert found.state.tolist() == [[0, 1], [2, 0.5], [3, 0.5], [1, 1]]
