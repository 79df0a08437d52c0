import errno
import json
import os

import pytest
import torch

import torch_rgess as rg
from tests.support import sample, spheres, standard_normal, unit_mixture
from torch_rgess.storage import files

TWO = spheres([0.6, 0.4], [[0.0, 0.0], [9.0, 0.0]], [1.0, 0.5])


def stored(folder, target=TWO.log_prob, resume=False, seconds=60, **options):
    output = rg.Output(folder=folder, resume=resume, tensorboard=False, checkpoint_seconds=seconds)
    return sample(target, 2, **{"num_chains": 32, "num_samples": 300, "output": output, **options})


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


class Failing:
    """The target, until it has been called ``calls`` times."""

    def __init__(self, calls, then):
        self.calls, self.then = calls, then

    def __call__(self, x):
        self.calls -= 1
        if self.calls == 0:
            self.then()
        return TWO.log_prob(x)


def after_a_block(folder, then):
    """The target, which calls ``then`` once, as soon as a block of draws is stored."""
    waiting = [then]

    def target(x):
        if waiting and files.block_path(folder, 0, 0).exists():
            waiting.pop()()
        return TWO.log_prob(x)

    return target


def interrupt():
    raise KeyboardInterrupt


def test_a_stored_run_loads_as_it_was_returned(tmp_path):
    result, loaded = stored(tmp_path, seconds=0), rg.load(tmp_path)
    assert torch.equal(loaded.draws, stored(None).draws) and str(loaded.summary()) == str(result.summary())
    assert torch.equal(loaded.mixture.factors, result.mixture.factors) and loaded.history == result.history
    assert loaded.converged and loaded.num_evaluations == result.num_evaluations
    assert torch.equal(rg.load(tmp_path, thin=7).draws, result.draws[:, ::7])
    assert len(list((tmp_path / "checkpoints").iterdir())) == 2
    assert {path.suffix for path in contents(tmp_path)} == {".json", ".safetensors"}


@pytest.mark.parametrize("sampler", ["auto", "sa_gmrgess", "gess"])
def test_interrupts_all_through_a_run_change_no_draw(tmp_path, sampler):
    options = {"sampler": sampler, "warmup_steps": None if sampler == "auto" else 60, "num_samples": 140}
    unbroken, stages = stored(tmp_path / "unbroken", **options), 0
    for calls in range(15, 2000, 25):
        try:
            result = stored(tmp_path, Failing(calls, interrupt), "auto", **options)
            break
        except KeyboardInterrupt:
            stages += 1
            assert not rg.load(tmp_path).converged
    assert stages >= 4 and torch.equal(result.draws, unbroken.draws)
    assert result.num_evaluations == unbroken.num_evaluations and result.summary() == unbroken.summary()


def test_a_running_run_can_be_read_but_not_written(tmp_path):
    seen = []

    def look():
        before = contents(tmp_path)
        seen.append(rg.load(tmp_path))
        assert seen[0].draws.shape[1] >= 128 and contents(tmp_path) == before
        with pytest.raises(rg.InputError, match="Another process"):
            stored(tmp_path, resume=True)

    result = stored(tmp_path, after_a_block(tmp_path, look), num_samples=600)
    assert torch.equal(seen[0].draws, result.draws[:, : seen[0].draws.shape[1]])
    assert not seen[0].converged and "unfinished" in seen[0].warnings[0]


def test_a_finished_run_is_extended(tmp_path):
    short = stored(tmp_path, num_samples=50).draws
    assert torch.equal(stored(tmp_path, resume=True, num_samples=50).draws, short)
    longer = stored(tmp_path, resume=True, seed=None, num_chains=None)
    assert longer.draws.shape == (32, 300, 2) and torch.equal(longer.draws[:, :50], short)
    assert longer.summary()["x[0]"]["mean"] == pytest.approx(longer.draws[..., 0].mean())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": False}, "already holds a run"),
        ({"seed": 1}, r"seed=\d*0,"),
        ({"num_chains": 64}, "num_chains=32"),
        ({"kernel": "ess"}, "sampler.kernel='rgess'"),
        ({"num_samples": 5}, "already has 20"),
        ({"target": lambda x: TWO.log_prob(x + 1e-6)}, "target or its data has changed"),
        ({"bounds": [(-30, 30)] * 2}, "target or its data has changed"),
    ],
)
def test_a_refusal_leaves_the_folder_as_it_was(tmp_path, options, message):
    stored(tmp_path, num_samples=20)
    before = contents(tmp_path)
    with pytest.raises(rg.InputError, match=message):
        stored(tmp_path, **{"resume": True, **options})
    assert contents(tmp_path) == before


def test_a_full_disk_loses_nothing(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with pytest.raises(OSError, match="No space left.*resume"):
        stored(tmp_path, after_a_block(tmp_path, lambda: monkeypatch.setattr(os, "fsync", full)), num_samples=600)
    monkeypatch.undo()
    assert rg.load(tmp_path).draws.shape[1] >= 128 and not list(tmp_path.rglob("*.partial"))
    assert torch.equal(stored(tmp_path, resume=True, num_samples=600).draws, stored(None, num_samples=600).draws)


def test_truncated_files(tmp_path):
    whole = stored(tmp_path, seconds=0).draws
    os.truncate(max((tmp_path / "checkpoints").iterdir()), 100)
    with pytest.warns(rg.SamplingWarning, match="older checkpoint"):
        assert torch.equal(stored(tmp_path, resume=True).draws, whole)
    os.truncate(files.block_path(tmp_path, 1, 0), 1000)
    for attempt in (lambda: rg.load(tmp_path), lambda: stored(tmp_path, resume=True)):
        with pytest.raises(rg.InputError, match="000001-rank0.safetensors is missing, truncated"):
            attempt()
    part = rg.load(tmp_path, partial=True)
    assert torch.equal(part.draws, whole[:, :128]) and not part.converged


def test_a_newer_format_and_a_wrong_folder(tmp_path):
    with pytest.raises(rg.InputError, match="not a run folder"):
        rg.load(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format": files.FORMAT + 1}))
    with pytest.raises(rg.InputError, match="Upgrade"):
        rg.load(tmp_path)


def test_the_state_stays_the_same_size_as_a_run_grows(tmp_path):
    def checkpoint_bytes(draws):
        stored(tmp_path / str(draws), standard_normal, mixture=unit_mixture(2), num_chains=1024, num_samples=draws)
        return max((tmp_path / str(draws) / "checkpoints").iterdir()).stat().st_size

    assert checkpoint_bytes(1280) < 1.05 * checkpoint_bytes(128)
