"""The table that a sweep ends with, and its jobs' names in TensorBoard."""

import csv
import math

from tests.support import Z, rgess
from torch_rgess.cli.sweeps import job_name

KEYS = ["--multirun", "target=torch", "target.source=m.py:f", "target.dim=1", "hydra.sweep.dir=s", "plots=false"]
SHORT = ["num_chains=128", "num_samples=40", "exploration=0.1"]


def rows_of(folder):
    return list(csv.DictReader((folder / "s" / "summary.csv").read_text(encoding="utf-8").splitlines()))


def test_rival_models_get_probabilities_and_a_failed_job_gets_its_row(tmp_path):
    (tmp_path / "m.py").write_text("def f(x, width):\n    assert width\n    return -(x / width).square().sum(1) / 2\n")
    done = rgess(*KEYS, *SHORT, "+target.args.width=1,3,0", cwd=tmp_path)
    narrow, wide, failed = rows_of(tmp_path)
    assert done.returncode != 0 and "1 target.args.width=3" in done.stdout, done.stderr
    error = math.hypot(float(narrow["log_evidence_error"]), float(wide["log_evidence_error"]))
    assert abs(math.log(float(wide["probability"]) / float(narrow["probability"]) / 3)) < Z * error
    assert [row["converged"] for row in (narrow, failed)] == ["True", "False"] and failed["target.args.width"] == "0"
    assert list((tmp_path / "s" / "1" / "tensorboard" / "width=3").glob("events.*"))


def test_a_sweep_over_data_files_has_no_probabilities(tmp_path):
    (tmp_path / "m.py").write_text("def f(x, y):\n    return -(x - y).square().sum(1) / 2\n")
    (tmp_path / "data").mkdir()
    for name in "ab":
        (tmp_path / "data" / f"{name}.csv").write_text("y\n1\n2\n")
    done = rgess(*KEYS, *SHORT, "target.data=data/a.csv,data/b.csv", "tensorboard=false", cwd=tmp_path)
    assert done.returncode == 0 and "probability" not in done.stdout, done.stderr
    assert [(row["target.data"], row["probability"]) for row in rows_of(tmp_path)] == [
        ("data/a.csv", "nan"),
        ("data/b.csv", "nan"),
    ]


def test_a_jobs_name_can_name_a_folder():
    labels = {"seed": 0, "target.data": "C:\\my data/a.csv", "target.source": "m.py:f", "long": "é" * 200}
    assert job_name(labels, ["target.data", "target.source"]) == "a.csv,m.py_f"
    assert job_name(labels, []).startswith("seed=0,a.csv") and len(job_name(labels, []).encode()) <= 100
