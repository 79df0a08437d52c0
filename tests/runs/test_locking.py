"""A file system without flock, as some clusters have."""

import errno
import fcntl
import shutil

import pytest

import torch_rgess as rg
from tests.support import sample, standard_normal, unit_mixture
from torch_rgess.runs import locking
from torch_rgess.storage import files


@pytest.fixture(autouse=True)
def no_flock(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(locking, "BEAT", 0.02)


def stored(folder, target=standard_normal, draws=20):
    output = rg.Output(folder=folder, resume="auto", tensorboard=False)
    return sample(target, 1, mixture=unit_mixture(1), num_chains=16, num_samples=draws, output=output)


def test_a_lease_left_by_a_killed_job_is_taken_over(tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "PATIENCE", 0.2)
    stored(tmp_path)
    (tmp_path / ".lease").write_text("process 4711 on node-7 0123 55")
    (tmp_path / ".lock").write_text("4711\nnode-7\n")  # as release 0.1 left it
    assert stored(tmp_path, draws=30).draws.shape[1] == 30 and not (tmp_path / ".lease").exists()


def test_a_live_lease_keeps_others_out(tmp_path):
    (lock := locking.FolderLock(tmp_path)).acquire()
    with pytest.raises(rg.InputError, match=r"Another process \(process \d+ on "):
        stored(tmp_path)
    lock.check()
    lock.release()


def test_a_job_that_was_taken_for_dead_writes_no_more(tmp_path):
    def target(x):
        if (tmp_path / "run.json").exists():
            (tmp_path / ".lease").write_text("process 1 on other 4567 0")
        return standard_normal(x)

    with pytest.raises(OSError, match="taken over"):
        stored(tmp_path, target)
    assert not (tmp_path / "draws").exists() and files.checkpoint_numbers(tmp_path, 0) == [0]  # from the start
    assert (tmp_path / ".lease").exists()


def test_a_result_never_shows_another_runs_draws(tmp_path):
    folder = tmp_path / "run"
    first, loaded = stored(folder), rg.load(folder)
    shutil.move(folder, tmp_path / "kept")
    stored(folder, lambda x: standard_normal(x - 0.5))
    for result in (first, loaded):
        with pytest.raises(rg.InputError, match="another run"):
            result.get_samples()
    shutil.rmtree(folder)
    shutil.copytree(tmp_path / "kept", folder)
    assert stored(folder, draws=30).draws[:, :20].equal(first.draws)
