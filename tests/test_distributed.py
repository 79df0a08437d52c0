import socket
import subprocess
import sys

import psutil
import pytest
import torch

import torch_rgess as rg
from tests.seeds import shifted
from tests.support import ROOT, rgess, sample, standard_normal, wait_for


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


def torchrun():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = ["--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"]
    return [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *place, "-m", "torch_rgess"]


def test_two_ranks_from_python(tmp_path):
    command = [sys.executable, "-m", "tests.ranks", str(tmp_path / "store")]
    ranks = [subprocess.Popen([*command, str(rank)], cwd=ROOT) for rank in range(2)]
    try:
        assert [process.wait(180) for process in ranks] == [0, 0]
    finally:
        for process in ranks:
            process.kill()


def test_a_group_must_be_started_first():
    with pytest.raises(rg.InputError, match="init_process_group"):
        sample(standard_normal, 1, execution=rg.Execution(distributed=True))


def test_a_killed_rank_ends_the_job_and_it_resumes_to_the_same_draws(tmp_path):
    options = [
        "num_chains=65",
        "num_samples=600",
        "exploration=0.25",
        "checkpoint_seconds=0",
        "plots=false",
        f"seed={shifted()}",
    ]
    done = rgess(*options, launcher=torchrun(), cwd=tmp_path)
    assert done.returncode == 0 and done.stdout.count("Verdict: converged") == 1, done.stderr
    (unbroken,) = tmp_path.glob("outputs/*/*")
    assert len(list(unbroken.glob("tensorboard/*"))) == 1

    folder = tmp_path / "broken"
    with subprocess.Popen([*torchrun(), *options, f"hydra.run.dir={folder}"], cwd=tmp_path) as job:
        wait_for(lambda: any(folder.glob("draws/000002-rank1*")), job)
        next(child for child in psutil.Process(job.pid).children() if child.environ().get("RANK") == "1").kill()
        assert job.wait(60) != 0
    assert not rg.load(folder).converged
    assert "ranks=2" in rgess(f"resume={folder}").stderr
    done = rgess(f"resume={folder}", launcher=torchrun(), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert rg.load(folder).draws.shape == (65, 600, 3) and torch.equal(rg.load(folder).draws, rg.load(unbroken).draws)
