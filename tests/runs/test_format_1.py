"""What released versions wrote still opens. If a test here fails, write a migration; never regenerate a fixture."""

import dataclasses
import math
import pickle
import shutil
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_rgess as rg
from tests.support import assert_evidence, assert_mean, sample, spheres
from torch_rgess.engine.driver import Driver
from torch_rgess.storage import checkpoints
from torch_rgess.support import trees

FORMAT_1 = Path(__file__).parent / "format_1"
TWO = spheres([0.6, 0.4], [[0.0, 0.0], [9.0, 0.0]], [1.0, 0.5])
OPTIONS = {
    "adapting": {"sampler": "em_tmrgess"},
    "sampling_gess": {"sampler": "gess", "warmup_steps": 30},
    "sampling_angle": {
        "target": lambda x: 4 * x[:, 0].cos() - x[:, 1].square(),
        "bounds": [(0, 2 * math.pi), (None, None)],
        "periodic": [0],
    },
}


def run(folder, target=TWO.log_prob, **options):
    """With no seed, a stored run goes on under its own."""
    output = rg.Output(folder=folder, resume="auto" if folder else False, tensorboard=False)
    return rg.sample(
        target, 2, **{"num_chains": 16, "num_samples": 400, "output": output, "progress": False, **options}
    )


def restarted(result):
    return any("warm-up started again" in each for each in result.warnings)


@pytest.mark.parametrize("name", ["finished", "sampling", "sampling_gess", "sampling_angle"])
def test_format_1_keeps_its_draws_and_its_mixture(tmp_path, name):
    old = rg.load(FORMAT_1 / name)
    kept = old.draws.shape[1]
    assert kept > 0 and old.summary()["x[1]"]["mean"] == pytest.approx(old.draws[..., 1].mean())
    shutil.copytree(FORMAT_1 / name, tmp_path / name)
    run(tmp_path / name, num_samples=200, **OPTIONS.get(name, {}))
    longer = run(tmp_path / name, **OPTIONS.get(name, {}))  # from a folder that now holds both formats
    assert longer.draws.shape == (16, 400, 2) and torch.equal(longer.draws[:, :kept], old.draws)
    assert longer.summary()["x[1]"]["mean"] == pytest.approx(longer.draws[..., 1].mean())
    assert longer.history[: len(old.history)] == old.history and not restarted(longer)
    if name != "sampling_gess":  # which refits as it goes
        assert torch.equal(longer.mixture.factors, old.mixture.factors) and longer.converged
        assert_mean(longer.draws[..., 1].reshape(400, -1), 0.0)


def angle_and_masks():
    a = pyro.sample("a", dist.VonMises(1.0, 4.0))
    with pyro.plate("rows", 3), pyro.poutine.mask(mask=torch.tensor([True, False, True])):
        pyro.sample("y", dist.Normal(a + pyro.sample("k", dist.Bernoulli(0.5)), 1.0), obs=torch.ones(3))


def test_a_model_of_format_1_goes_on_in_the_present_coordinates(tmp_path):
    shutil.copytree(FORMAT_1 / "model", folder := tmp_path / "model")
    for draws in (40, 200):
        output = rg.Output(folder=folder, resume=True, tensorboard=False)
        result = rg.sample(rg.PyroTarget(angle_and_masks), num_samples=draws, output=output, progress=False)
    a = torch.linspace(-math.pi, math.pi, 2001)
    log_p = 4 * (a - 1).cos() + 2 * torch.logaddexp(-((a - 1) ** 2) / 2, -(a**2) / 2)
    assert_mean(result.draws.view(160, 20), log_p.softmax(0) @ a)
    assert result.draws[:, :20].equal(rg.load(FORMAT_1 / "model").draws)
    assert result.converged and any("other inner coordinates" in each for each in result.warnings)
    constants = torch.special.i0(torch.tensor(4.0)).log() + 2 * math.log(2 * math.pi) + 2 * math.log(2)
    assert_evidence(result, float(log_p.logsumexp(0) + (a[1] - a[0]).log() - constants))


def test_a_model_that_is_converted_must_have_its_own_data(tmp_path):
    def other_data():
        return pyro.condition(angle_and_masks, {"y": torch.zeros(3)})()

    shutil.copytree(FORMAT_1 / "model", folder := tmp_path / "model")
    with pytest.raises(rg.InputError, match="data have changed"):
        rg.sample(rg.PyroTarget(other_data), output=rg.Output(folder=folder, resume=True), progress=False)
    assert rg.load(folder).draws.equal(rg.load(FORMAT_1 / "model").draws)


@pytest.mark.parametrize("name", ["tempering", "refining", "burning", "adapting"])
def test_format_1_starts_its_warm_up_again_and_says_so(tmp_path, name):
    assert rg.load(FORMAT_1 / name).draws.shape == (16, 0, 2)
    shutil.copytree(FORMAT_1 / name, tmp_path / name)
    with pytest.warns(rg.SamplingWarning, match="warm-up started again"):
        result = run(tmp_path / name, num_samples=20, **OPTIONS.get(name, {}))
    assert torch.equal(result.draws, run(None, seed=0, num_samples=20, **OPTIONS.get(name, {})).draws)
    assert restarted(rg.load(tmp_path / name))


@pytest.mark.parametrize("change", ["nothing", "the release", "a class's fields", "a class's name"])
def test_a_reshaped_warm_up_needs_no_migration(tmp_path, monkeypatch, change):
    def until_adapting(driver, made):
        if made.stage == "adapt":
            raise KeyboardInterrupt
        return step(driver, made)

    step = Driver._publish
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "_publish", until_adapting)
        sample(TWO.log_prob, 2, num_chains=16, output=rg.Output(folder=tmp_path, tensorboard=False))
    if change == "the release":
        monkeypatch.setattr(checkpoints, "__version__", "99")
    elif change == "a class's fields":
        monkeypatch.setitem(trees._CLASSES, "Adaptation", dataclasses.make_dataclass("Adaptation", ["other"]))
    elif change == "a class's name":
        monkeypatch.delitem(trees._CLASSES, "Adaptation")
    result = run(tmp_path)
    assert result.converged and restarted(result) == (change != "nothing")


def test_pickles_of_format_1s_release_load(monkeypatch):
    monkeypatch.chdir(FORMAT_1)  # the loaded run's folder is a relative path
    old = pickle.loads(Path("results.pickle").read_bytes())
    held, loaded = old["held"], old["loaded"]
    assert isinstance(held, rg.Result) and held.draws.shape == (16, 12, 2) and len(held.modes) == 2
    assert held.summary()["x[0]"]["mean"] == pytest.approx(held.draws[..., 0].mean())
    assert str(held.summary()) == str(old["summary"]) and held.plot().axes
    assert held.to_arviz().posterior.x.shape == (16, 12, 2)
    assert sample(TWO.log_prob, 2, mixture=held.mixture).converged
    assert torch.equal(loaded.draws, rg.load("finished").draws[:, ::2])
    assert [type(each) for each in old["options"]] == [rg.Sampler, rg.Stop, rg.PyroTarget, rg.NumpyTarget, rg.RGESS]
