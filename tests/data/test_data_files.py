import gzip

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import torch_rgess as rg
from tests.support import SHARED, needs_shared, sample
from torch_rgess import problems
from torch_rgess.data.files import read_data

CLEAN = "id,dose,y\na,1.5,-2\nb,1200.25,3e2\n"


def read(tmp_path, content, name="data.csv", wanted=("dose", "y"), decimal=None):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return {key: np.asarray(value).tolist() for key, value in read_data(tmp_path / name, wanted, [], decimal).items()}


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        CLEAN.replace("a,", "é,").encode("cp1252"),
        gzip.compress(CLEAN.encode(), mtime=0),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace("1.5", "1,5").replace("1200.25", "1.200,25"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\n\r\n,,\r\n"),
        "Trial of 2024, second arm\n\n" + CLEAN,
        CLEAN.replace(",", " , ").replace("dose", "Dose").replace("-", "\u2212"),
        CLEAN.replace("1200.25", '"1,200.25"').replace("\n", ",\n"),
    ],
)
def test_csv_as_people_save_it(tmp_path, content):
    assert read(tmp_path, content) == {"dose": [1.5, 1200.25], "y": [-2.0, 300.0]}


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "y\n1,5\n2\n3,25\n", wanted=["y"]) == {"y": [1.5, 2.0, 3.25]}


def test_a_blank_row_in_one_column_is_pointed_out(tmp_path):
    with pytest.warns(rg.SamplingWarning, match="row 3: skipped"):
        assert read(tmp_path, "y\n1\n\n2\n", wanted=["y"]) == {"y": [1.0, 2.0]}


def test_an_ambiguous_mark_is_asked_about(tmp_path):
    with pytest.raises(rg.InputError, match="target.decimal"):
        read(tmp_path, "dose;y\n1.200;3\n")
    assert read(tmp_path, "dose;y\n1.200;3\n", decimal=",")["dose"] == [1200.0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("data.csv", "dose,y\n1,2\n\n,4\n", r"data.csv, row 4, column 'dose': the cell is empty"),
        ("data.csv", "dose,y\n1,2\n3\n", r"row 3, column 'y': the cell is empty"),
        ("data.csv", "dose,y\n1,n/a\n", r"data.csv, row 2, column 'y': 'n/a' is not a number"),
        ("data.csv", "dose,y\n1,nan\n", "'nan' is not a number"),
        ("data.csv", "doze,y\n1,2\n", r"data.csv, row 1: there is no column 'dose'.*'doze'"),
        ("data.csv", "dose,y\n1,2\n1,5,2\n", "row 3: 3 cells"),
        ("data.csv", "dose,y,y\n1,2,3\n", "two columns"),
        ("data.csv", CLEAN + "Total,1201.75,298\n", "totals"),
        ("data.csv", "", "column names"),
        ("data.xlsx", "", "Save the data as CSV"),
        ("data.json", '{"dose": [1, null], "y": 1}', r"dose\[1\] is null"),
        ("data.json", '{"dose": [[1], [1, 2]], "y": 1}', "different lengths"),
        ("data.json", '{"dose": [1,]}', "line 1, column"),
        ("data.json", '{"dose": 1}', "no field 'y'"),
    ],
)
def test_faults_are_located(tmp_path, name, content, message):
    with pytest.raises(rg.InputError, match=message):
        read(tmp_path, content, name)


def test_json_and_npz(tmp_path):
    assert read(tmp_path, '{"dose": [[1, 2]], "y": 3, "note": "x"}', "a.json") == {"dose": [[1.0, 2.0]], "y": 3}
    assert read(tmp_path, '[{"dose": 1, "y": 2}, {"dose": 3, "y": 4}]', "b.json") == {"dose": [1, 3], "y": [2, 4]}
    np.savez(tmp_path / "c.npz", dose=np.arange(2), y=np.ones(2))
    assert read_data(tmp_path / "c.npz", ["dose"], [])["dose"].dtype == np.int64


def test_nothing_is_unpickled(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "unpickled").touch, ()

    np.savez(tmp_path / "data.npz", y=np.array([Marker()]))
    with pytest.raises(rg.InputError, match="plain arrays"):
        read_data(tmp_path / "data.npz", ["y"], [])
    assert not (tmp_path / "unpickled").exists()


def test_covtype_says_where_to_get_the_file(tmp_path):
    (tmp_path / "short.data").write_text("1,2,3\n")
    for path in (None, tmp_path / "absent", tmp_path / "short.data"):
        with pytest.raises(rg.InputError, match="UCI Machine Learning Repository"):
            problems.covtype(path)


@needs_shared
def test_covtype_accuracy_is_that_of_maximum_likelihood():
    train, test = problems.covtype_split(SHARED / "covtype.data.gz")
    peer = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10)
    best = peer.fit(np.r_[train, -train], np.repeat([1, 0], len(train))).coef_[0]
    np.testing.assert_allclose(problems.maximum_likelihood(train), best, atol=1e-4)
    problem = problems.covtype(SHARED / "covtype.data.gz")
    result = sample(problem.target, **problem.options, num_samples=10)
    assert abs(problems.accuracy(test, result.draws.mean((0, 1))) - problems.accuracy(test, best)) < 0.01
