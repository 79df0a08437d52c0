"""Files as NumPy, pandas, R and spreadsheets write them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_rgess as rg
from tests.data.test_data_files import read
from torch_rgess.data.files import read_data

TRUTH = {"dose": [12.0, 7.0, 3.0], "y": [5.0, 25.0, 9.0]}
BODY = "12,5\n7,25\n3,9\n"


@pytest.mark.parametrize(
    "content",
    [
        "Dose (mg),Y (g)\n" + BODY,
        "Dose (mg per day), y [g]\n" + BODY.replace(",", ", "),
        "dose[mg]\ty (g)\n" + BODY.replace(",", "\t"),
        "dose [mg / day]  y (g)\n" + BODY.replace(",", " "),
        'dose,y\n12,5\n#6,7\n7,25\n# 8,9\n3,9\n# the end, "they said\n',
        "# dose and y\n# from the lab\ndose y\n" + BODY.replace(",", " "),
        "#,dose,y\n1,12,5\n2,7,25\n3,3,9\n",
        "# dose y\n1 12 5\n2 7 25\n3 3 9\n",
        "colour,dose,y\n#f00,12,5\n#0f0,7,25\n#00f,3,9\n",
        "note,dose,y\nok,12,5\n#N/A,7,25\nok,3,9\n",
        '"dose" "y"\n"1" 12 5\n"2" 7 25\n"5" 3 9\n',
        '"dose","y"\n"a",12,5\n"b",7,25\n"c",3,9\n',
        "dose\ty\n1\t12\t5\n2\t7\t25\n3\t3\t9\n",
        "dose y\nMazda 12 5\nFiat 7 25\nVolvo 3 9\n",
        "dose y remark\n12 5\n7 25 late\n3 9\n",
        "state,dose,y\nND,12,5\nNE,7,25\nSD,3,9\n",
        "rating,dose,y\ngood,12,5\nbad,7,25\naverage,3,9\n",
        "name,dose,y\nAda,12,5\nMin,7,25\nMax,3,9\n",
    ],
)
def test_tables(tmp_path, content):
    assert read(tmp_path, content) == TRUTH


@pytest.mark.parametrize(
    ("content", "message"),
    [
        *(
            (f"id,dose,y\na,12,5\nb,7,25\nc,3,9\n{rows}\n", "row 5: .*totals or statistics")
            for rows in ("Mean,7.3,13\nSD,4.5,10.6", "Std. Dev.,4.5,10.6", "Average:,7.33,13", "max,12,25", ",22,39")
        ),
        ("id,dose,y\na,12,5\nSubtotal,12,5\n" + "b,7,25\n" * 20, "row 3: .*totals"),
        ("Total dose,Body y\n" + BODY, "no column 'dose'"),
        ("sample id dose y\n1 12 5\n2 7 25\n", "3 cells under 4"),
        ("dose (mg),dose (g),y\n1,2,3\n", r"no column 'dose'.*target\.columns"),
        (BODY, r"no header: there is no column.*'0', '1'.*target\.columns"),
        ("0,1\n" + BODY, "column numbers that pandas writes"),
        ("dose,y\n12,NA\n7,3\n", r"target\.missing"),
    ],
)
def test_doubtful_tables_are_refused(tmp_path, content, message):
    with pytest.raises(rg.InputError, match=message):
        read(tmp_path, content)


def test_rows_that_are_commented_out_are_counted_aloud(tmp_path):
    with pytest.warns(rg.SamplingWarning, match="1 row.* from row 3"):
        read(tmp_path, "dose,y\n1,2\n#6,7\n8,9\n")


@given(
    st.lists(st.tuples(*[st.floats(-1e9, 1e9)] * 2), min_size=1, max_size=5),
    st.sampled_from(" ,;\t"),
    st.sampled_from(["dose y", "dose,y", "A trial\ndose y"]),
)
def test_savetxt_round_trips(tmp_path_factory, rows, delimiter, header):
    np.savetxt(path := tmp_path_factory.getbasetemp() / "saved.txt", rows, delimiter=delimiter, header=header)
    data = read_data(path, ["y", "dose"], [])
    assert list(zip(data["dose"], data["y"], strict=True)) == rows


@pytest.mark.parametrize("orient", ["columns", "index", "records", "split", "table", "lines"])
def test_pandas_json(tmp_path, orient):
    frame = pd.DataFrame({**TRUTH, "arm": ["b", "a", "b"]}, index=[10, 2, 1])
    frame.to_json(tmp_path / "data.json", orient=orient.replace("lines", "records"), lines=orient == "lines")
    data = read_data(tmp_path / "data.json", ["dose", "y", "arm"], [], groups=[])
    assert {name: values.tolist() for name, values in data.items()} == {**TRUTH, "arm": [1, 0, 1]}


@pytest.mark.parametrize(("save", "name"), [(np.save, "a.npy"), (np.savetxt, "a.txt")])
@pytest.mark.parametrize("shape", [(5,), (5, 3)])
def test_an_array_without_names(tmp_path, save, name, shape):
    save(tmp_path / name, values := np.arange(np.prod(shape)).reshape(shape) / 4)
    assert np.array_equal(read_data(tmp_path / name, [], ["y"])["y"], values)
    if len(shape) == 2:
        data = read_data(tmp_path / name, ["x", "y"], [], columns={"x": [0, 2], "y": 1})
        assert np.array_equal(data["x"], values[:, ::2]) and np.array_equal(data["y"], values[:, 1])


def test_a_structured_npy(tmp_path):
    np.save(tmp_path / "a.npy", np.array([(1.5, b"z"), (2.5, b"k")], dtype=[("y", ">f8"), ("arm", "S1")]))
    data = read_data(tmp_path / "a.npy", ["y", "arm"], [], groups=[])
    assert data["y"].tolist() == [1.5, 2.5] and data["arm"].tolist() == [1, 0] and data.levels == {"arm": ["k", "z"]}


def test_mapped_columns_groups_and_gaps(tmp_path):
    (path := tmp_path / "a.csv").write_text("Field site,plot,Yield (t),x,size\nsouth,20,1.5,1,2 m\nnorth,3,NA,2,3 m\n")
    options = {"columns": {"site": "field site", "y": "Yield (t)"}, "groups": ["plot"], "missing": ["y"]}
    data = read_data(path, ["site", "y"], ["plot"], **options)
    assert data.levels == {"site": ["north", "south"], "plot": ["3", "20"]} and set(data) == {"site", "y", "plot"}
    assert data["site"].tolist() == data["plot"].tolist() == [1, 0] and data["site"].dtype == np.int64
    assert np.array_equal(data["y"], [1.5, np.nan], equal_nan=True)
    with pytest.raises(rg.InputError, match="'2 m' is not a number"):
        read_data(path, ["size"], [], groups=[])
    with pytest.raises(rg.InputError, match="names groups"):
        read_data(path, ["x"], [], columns={"x": ["x", "plot"]}, groups=["x"])


@pytest.mark.parametrize(("level", "message"), [("NA", "group is missing"), ("Eu", "nearly 'EU'")])
def test_a_gap_or_a_slip_is_a_level_only_if_the_user_says_so(tmp_path, level, message):
    (path := tmp_path / "a.csv").write_text(f"region,y\nEU,1\n{level},2\n")
    with pytest.raises(rg.InputError, match=f"row 3.*{message}"):
        read_data(path, ["region"], [], groups=[])
    assert read_data(path, ["region"], [], groups=["region"]).levels == {"region": ["EU", level]}
