"""No row is left out in silence, and a word alone does not make a row a total."""

import warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torch_rgess as rg
from tests.data.test_data_files import read
from torch_rgess.data.files import read_data


def with_notes(notes):
    return "y,note\n" + "".join(f"{row}.5,{note}\n" for row, note in enumerate(notes))


@pytest.mark.parametrize(("rows", "at"), [(1000, 9), (1000, 0), (1000, 500), (30_000, 9)])
def test_a_quote_that_never_closes_is_refused_at_its_row(tmp_path, rows, at):
    with pytest.raises(rg.InputError, match=f"row {at + 2}: .*unclosed quote"):
        read(tmp_path, with_notes('"big one' if row == at else "ok" for row in range(rows)), wanted=["y"])


@given(st.lists(st.sampled_from(["ok", "", '"big', '12" pipe', '"a, b"', 'x"', '""', "#"]), min_size=2, max_size=12))
def test_whatever_the_notes_every_row_is_read_or_the_user_is_told(tmp_path_factory, notes):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            values = read(tmp_path_factory.getbasetemp(), with_notes(notes), wanted=["y"])["y"]
        except rg.InputError:
            return
    assert bool(said) != (values == [row + 0.5 for row in range(len(notes))])


@pytest.mark.parametrize(
    ("content", "values", "message"),
    [
        ('y,note\n1,"two\nlines"\n2,ok\n', [1, 2], "1 line.* quoted cell.* row 3"),
        ("7,a\n8,b\ny,note\n1,c\n", [1], "2 row.* above the column names"),
        ("y,note\n1,a\ny,note\n2,b\n", [1, 2], "repeat the column names.* row 3"),
        ("y,x,note\n1,2,a\n#3,4,\n5,6,b\n", [1, 5], "open with #.* row 3"),
        ("y,cover\n1,partial\n2,total\n", [1, 2], "row 3: '2 total' was read as data"),
        ("y,cover\n1,total\n1,none\n1,total\n5,none\n2,total\n", [1, 1, 1, 5, 2], "was read as data"),
    ],
)
def test_a_guess_about_a_row_is_said(tmp_path, content, values, message):
    with pytest.warns(rg.SamplingWarning, match=message):
        assert read(tmp_path, content, wanted=["y"]) == {"y": values}


@pytest.mark.parametrize(
    "content",
    [
        "y,site\n1,a\n2,a\n3,Total\n4,b\n5,b\n9,Total\n",
        "y,site\n" + "0.33,a\n" * 30 + "10.00,Total\n",
        "y,site\n1,a\n2,a\n3,Total\n" + "7,b\n" * 20,
    ],
)
def test_totals_that_add_up_are_refused(tmp_path, content):
    with pytest.raises(rg.InputError, match="totals or statistics.*target.groups"):
        read(tmp_path, content, wanted=["y"])


def test_a_column_that_is_listed_as_groups_has_no_totals(tmp_path):
    (path := tmp_path / "a.csv").write_text("y,cover\n1,partial\n2,none\n3,total\n")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert read_data(path, ["y", "cover"], [], groups=["cover"]).levels == {"cover": ["none", "partial", "total"]}
