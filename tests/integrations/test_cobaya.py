import math
import shutil
import subprocess
import sys
from pathlib import Path

import getdist
import numpy as np
import pytest
import torch
import yaml

import torch_rgess as rg
from tests.seeds import shifted
from tests.support import Z, assert_mean

NAME = "torch_rgess.integrations.cobaya.RGESS"
INFO = {
    "likelihood": {"two": "lambda a, b: np.logaddexp(np.log(4) - 12.5 * (a - 3) ** 2, -12.5 * (a + 3) ** 2)"},
    "prior": {"narrower": "lambda b: -b ** 2 / 2"},
    "params": {
        "a": {"prior": {"min": -5, "max": 5}, "ref": 3.0},
        "b": {"prior": {"dist": "norm", "loc": 0, "scale": 1}},
        "total": {"derived": "lambda a, b: a + b"},
    },
}
LOG_Z = math.log(5 * 0.2 * math.sqrt(2 * math.pi) / 10 / math.sqrt(2))


def info(folder, **options):
    return {
        **INFO,
        "output": str(folder / "chain"),
        "sampler": {NAME: {"seed": shifted(), "progress": False, **options}},
    }


def test_draws_derived_parameters_and_evidence_reach_the_products_and_getdist(cobaya, tmp_path):
    products = cobaya.run(info(tmp_path))[1].products()
    draws = products["sample"].data
    assert products["converged"] and abs(products["logZ"] - LOG_Z) < Z * products["logZstd"] < 0.1
    assert_mean(torch.tensor(draws.a.values).view(32, -1) > 0, 0.8)
    assert np.allclose(draws.total, draws.a + draws.b) and np.allclose(draws.minuslogprior__narrower, draws.b**2 / 2)
    read = getdist.loadMCSamples(str(tmp_path / "chain"))
    assert read.mean("total") == pytest.approx(draws.total.mean(), abs=1e-6)
    assert yaml.safe_load((tmp_path / "chain.logZ").read_text())["converged"]


def test_a_capped_run_says_so_and_is_resumed_or_replaced_only_on_request(cobaya, tmp_path):
    first = cobaya.run(info(tmp_path, ess=1e5, max_evaluations=12_000))[1].products()
    assert not first["converged"] and "ESS" in first["warnings"][0]
    with pytest.raises(cobaya.LoggedError, match="resum"):
        cobaya.run(info(tmp_path, ess=1e5, max_evaluations=12_000))
    longer = cobaya.run(info(tmp_path, ess=1e5, max_evaluations=14_000), resume=True)[1].products()
    kept = first["result"].draws
    assert longer["result"].draws[:, : kept.shape[1]].equal(kept) and len(longer["sample"]) > len(first["sample"])
    assert len(np.loadtxt(tmp_path / "chain.1.txt")) == len(longer["sample"])
    assert cobaya.run(info(tmp_path), force=True)[1].products()["converged"]


def test_under_mpi_the_ranks_share_the_calls_and_change_no_draw(cobaya, tmp_path):
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    (tmp_path / "job.yaml").write_text(yaml.safe_dump(info(tmp_path / "mpi", max_evaluations=1500)))
    command = ["env", "-u", "COBAYA_NOMPI", mpiexec, "-n", "2", sys.executable, "-m", "cobaya", "run", "job.yaml"]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=300)
    alone = cobaya.run(info(tmp_path / "alone", max_evaluations=1500))[1].products()["result"]
    assert rg.load(tmp_path / "mpi" / "chain_rgess").draws.equal(alone.draws)
