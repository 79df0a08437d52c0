"""A black box's run is saved call by call, so that breaking off in the middle of a step loses next to nothing."""

import shutil

import numpy as np
import pytest
import torch
from scipy import stats

import torch_rgess as rg
from tests.support import sample
from torch_rgess.runs import calls


class Solver:
    def __init__(self, at=None, then=None, shift=0.0):
        self.calls, self.at, self.then, self.shift = 0, at, then, shift

    def __call__(self, p):
        self.calls += 1
        if self.calls == self.at:
            self.then()
        if p["a"] > 6:
            raise RuntimeError("too stiff")
        return -((p["a"] - self.shift) ** 2) - p["b"] ** 2, p["a"] * p["b"]


def stored(folder, solver, seconds=60):
    target = rg.NumpyTarget(solver, as_dict=True, on_error="reject")
    output = rg.Output(folder=folder, resume="auto", tensorboard=False, checkpoint_seconds=seconds)
    return sample(target, prior={"a": stats.norm(0, 3), "b": stats.norm()}, exploration=0.3, output=output)


def interrupt():
    raise KeyboardInterrupt


def assert_same(result, unbroken):
    assert torch.equal(result.draws, unbroken.draws) and torch.equal(result.blobs, unbroken.blobs)
    assert result.num_evaluations == unbroken.num_evaluations and result.warnings == unbroken.warnings


def test_interrupts_within_steps_repeat_no_call_and_change_nothing(tmp_path):
    unbroken, made = stored(tmp_path / "unbroken", Solver()), []
    for _ in range(30):
        made.append(Solver(700, interrupt))
        try:
            result = stored(tmp_path / "run", made[-1])
            break
        except KeyboardInterrupt:
            assert not rg.load(tmp_path / "run").converged
    assert_same(result, unbroken)
    assert_same(rg.load(tmp_path / "run"), unbroken)
    # Each resumption has a call broken off, one that tells points from batches, and four that check the function.
    assert len(made) > 5 and sum(each.calls for each in made) <= unbroken.num_evaluations + 6 * len(made)
    assert np.allclose(result.blobs[..., 0], result.draws.prod(2)) and "raised" in result.warnings[0]


def test_a_kill_within_the_first_optimisations_loses_only_what_was_not_yet_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(calls, "LEAST_SECONDS", 0.0)

    def kill():
        shutil.copytree(tmp_path / "run", tmp_path / "killed", ignore=shutil.ignore_patterns(".lock"))
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        stored(tmp_path / "run", Solver(120, kill), seconds=0)
    assert rg.load(tmp_path / "killed").history == []
    with pytest.raises(rg.InputError, match="has changed"):
        stored(tmp_path / "killed", Solver(shift=0.01))
    result = stored(tmp_path / "killed", solver := Solver())
    assert_same(result, stored(tmp_path / "unbroken", Solver()))
    assert solver.calls <= result.num_evaluations - 119 + 5
