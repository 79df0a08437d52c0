"""What the release of format 2 wrote still opens. If a test fails, write a migration; never regenerate a fixture."""

import math
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.distributions import Normal

import torch_rgess as rg
from tests.runs.format_2_runs import CHAINS, DRAWS, EFFECTS, ERRORS, RUNS
from tests.support import assert_mean

FORMAT_2 = Path(__file__).parent / "format_2"
FINISHED = [name for name in RUNS if name != "warming_up"]


def resumed(name, folder, draws):
    dtype, options = RUNS[name]
    torch.set_default_dtype(dtype)
    output = rg.Output(folder=folder, resume=True, tensorboard=False)
    return rg.sample(**options, num_samples=draws, output=output, progress=False)


def mean_of_the_schools():
    """By quadrature, with the effects integrated out."""
    mean, log_sd = torch.cartesian_prod(torch.linspace(-8, 8, 400), torch.linspace(-4, 4, 200)).T[..., None]
    rows = Normal(mean, (torch.tensor(ERRORS) ** 2 + (2 * log_sd).exp()).sqrt()).log_prob(torch.tensor(EFFECTS))
    return (rows.sum(1) - mean[:, 0] ** 2 / 8 - log_sd[:, 0] ** 2 / 0.98).softmax(0) @ mean[:, 0]


def first_mean(name):
    two_modes = 4 * math.tanh(0.5)
    known = {"float32": two_modes, "warming_up": two_modes, "symmetric": 0.5, "gradient": 0.0, "few_calls": 1.0}
    return mean_of_the_schools() if name == "centred" else known[name]


@pytest.mark.parametrize("name", FINISHED)
def test_a_finished_run_opens_whole_and_goes_on(tmp_path, name):
    old, block = rg.load(FORMAT_2 / name), load_file(FORMAT_2 / name / "draws" / "000000-rank0.safetensors")
    assert old.draws.shape[:2] == (CHAINS, DRAWS) and old.draws.equal(block["draws"])
    assert old.sample_stats["log_prob"].equal(block["log_prob"])
    shutil.copytree(FORMAT_2 / name, tmp_path / name)
    resumed(name, tmp_path / name, 100)
    longer = resumed(name, tmp_path / name, 600)  # from a folder that both releases have written
    assert longer.draws.dtype == old.draws.dtype and longer.draws[:, :DRAWS].equal(old.draws)
    assert longer.converged and longer.symmetry_order == old.symmetry_order and len(longer.modes) == len(old.modes)
    assert next(iter(longer.summary().values()))["mean"] == pytest.approx(float(longer.draws[..., 0].mean()), abs=1e-5)
    assert longer.get_samples(True, relabel=True).keys() == old.get_samples().keys()
    assert_mean(longer.draws[..., 0].reshape(-1, 50), first_mean(name))
    if name == "few_calls":
        assert longer.blobs[:, :DRAWS].equal(block["blobs"])
        assert torch.allclose(longer.blobs[..., 0], longer.draws[..., 0] - longer.draws[..., 1])


def test_a_run_that_was_stopped_in_warm_up_goes_on(tmp_path):
    stopped = rg.load(FORMAT_2 / "warming_up")
    assert stopped.draws.shape == (CHAINS, 0, 2) and not stopped.converged
    shutil.copytree(FORMAT_2 / "warming_up", tmp_path / "run")
    result = resumed("warming_up", tmp_path / "run", 600)
    assert result.converged and len(result.modes) == 2
    assert_mean(result.draws[..., 0].reshape(-1, 50), first_mean("warming_up"))


@pytest.mark.parametrize("name", FINISHED)
def test_a_pickled_result_loads_and_its_mixture_serves_a_new_run(name):
    old = pickle.loads((FORMAT_2 / "results.pickle").read_bytes())
    held, stored = old["held"][name], rg.load(FORMAT_2 / name)
    assert isinstance(held, rg.Result) and held.draws.equal(stored.draws) and held.warnings == stored.warnings
    assert held.summary() == stored.summary() and str(held.summary()).count("\n") == old["summaries"][name].count("\n")
    assert held.to_arviz().posterior.sizes["draw"] == DRAWS
    truth, (dtype, options) = first_mean(name), RUNS[name]
    torch.set_default_dtype(dtype)
    again = rg.sample(**options, mixture=held.mixture, num_chains=128, num_samples=40, seed=0, progress=False)
    assert_mean(again.draws[..., 0], truth)


def test_a_pickle_of_a_stored_result_and_of_the_options_loads(monkeypatch):
    monkeypatch.chdir(FORMAT_2)  # the result's folder is a relative path
    old = pickle.loads(Path("results.pickle").read_bytes())
    assert old["loaded"].draws.equal(rg.load("float32").draws[:, ::2]) and old["loaded"].plot().axes
    kinds = [rg.Sampler, rg.Stop, rg.Output, rg.Execution, rg.PyroTarget, rg.NumpyTarget, rg.RGESS]
    assert [type(each) for each in old["options"]] == kinds
