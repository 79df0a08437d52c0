"""One run of RGESS for all of Pyro's chains, as large as they call for."""

import functools
import json
import os
import subprocess
import sys
import tempfile

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc import api

import torch_rgess as rg
from tests.models.test_kernel import counts
from tests.seeds import shifted
from tests.support import ROOT, Z
from torch_rgess.models import kernel as kernel_module
from torch_rgess.models.shares import Share, _spread, among_workers

IN_WORKERS = """
import json, sys
import pyro, pyro.distributions as dist, torch
from pyro.infer.mcmc import api
import torch_rgess as rg

def model():
    pyro.sample("rate", dist.Gamma(22.0, 6.0))

def note(kernel, params, stage, number):
    if number == 0 and kernel.result is not None:
        with open(sys.argv[1], "a") as file:
            print(len(kernel.result.draws), file=file)

if __name__ == "__main__":
    api.mp.cpu_count = lambda: 8
    pyro.set_rng_seed(int(sys.argv[2]))
    for start in ("fork", "spawn"):
        options = {"num_chains": 2, "mp_context": start, "hook_fn": note, "disable_progbar": True}
        mcmc = api.MCMC(rg.RGESS(model, exploration=0.1), 200, 0, **options)
        mcmc.run()
        print(json.dumps([mcmc.get_samples(group_by_chain=True)["rate"].tolist(), mcmc.diagnostics()["converged"]]))
"""


@pytest.fixture
def runs(monkeypatch):
    results = []
    monkeypatch.setattr(api.mp, "cpu_count", lambda: 1)
    monkeypatch.setattr(kernel_module, "sample", _noting(kernel_module.sample, results))
    pyro.set_rng_seed(shifted())
    return results


def _noting(function, results):
    @functools.wraps(function)
    def noted(*args, **kwargs):
        results.append(function(*args, **kwargs))
        return results[-1]

    return noted


def assert_gamma(rates):
    """Draws of Gamma(22, 6), of which no chain has another's."""
    assert abs(rates.mean() - 22 / 6) < Z * 22**0.5 / 6 / rates.numel() ** 0.5
    assert len(rates.unique()) > 0.98 * rates.numel()


@pytest.mark.filterwarnings("ignore:num_chains")
def test_chains_in_turn_share_one_small_run_and_a_second_call_makes_another(runs):
    kernel = rg.RGESS(counts, exploration=0.1)
    kernel._process += 1  # as if another process had pickled it
    mcmc = MCMC(kernel, 250, 2, num_chains=3, disable_progbar=True)
    mcmc.run()
    first = mcmc.get_samples(group_by_chain=True)["rate"]
    assert first.shape == (3, 250) and len(runs) == 1 and runs[0].draws[..., 0].numel() < 20 * 750
    assert_gamma(first)
    assert mcmc.diagnostics()["converged"] == {f"chain {number}": True for number in range(3)}
    mcmc.run()
    assert len(runs) == 2 and not torch.isin(mcmc.get_samples()["rate"], first).any()


@pytest.mark.filterwarnings("ignore:num_chains")
def test_the_one_run_starts_from_every_chains_initial_params(runs):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("far", torch.where((x.abs() - 300).abs() < 1, x**2 / 2, -torch.inf))

    starts = {"x": torch.tensor([-300.0, 300.0])}
    mcmc = MCMC(rg.RGESS(model, exploration=0.1), 200, 0, starts, num_chains=2, disable_progbar=True)
    mcmc.run()
    shares = (mcmc.get_samples(group_by_chain=True)["x"] > 0).double().mean(1)
    assert len(runs) == 1 and (shares - 0.5).abs().max() < Z * 0.5 / 200**0.5


def test_forked_and_spawned_workers_share_one_seeded_run(tmp_path):
    (script := tmp_path / "script.py").write_text(IN_WORKERS)
    (temporary := tmp_path / "tmp").mkdir()
    command = [sys.executable, script, tmp_path / "runs", str(shifted())]
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "TMPDIR": str(temporary)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=300)
    assert done.returncode == 0, done.stderr
    (rates, verdicts), spawned = map(json.loads, done.stdout.splitlines())
    assert spawned == [rates, verdicts]
    assert (tmp_path / "runs").read_text().split() == ["128", "128"] and verdicts == {"chain 0": True, "chain 1": True}
    assert_gamma(torch.tensor(rates))
    assert not list(temporary.glob("rgess-*"))


def test_workers_that_cannot_meet_each_deal_for_themselves(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    shares = [Share({"x": torch.tensor([float(chain)])}, [], {}) for chain in range(2)]
    assert [among_workers("run", chain, lambda: shares) for chain in range(2)] == shares


@pytest.mark.parametrize("count", [1, 7, 100])
def test_the_first_draws_taken_from_a_chain_lie_far_apart(count):
    order = _spread(count)
    assert sorted(order.tolist()) == list(range(count)) and order[0] == count - 1
    assert all(order[:taken].sort().values.diff().min() >= count // (2 * taken) for taken in range(2, count))
