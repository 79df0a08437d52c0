"""The command line tries a target in float32, and its draws are float64 whatever comes of that."""

import json

import pytest
import torch
import yaml

import torch_rgess as rg
from tests.seeds import shifted
from tests.support import assert_moments, rgess

SHORT = ["num_chains=256", "num_samples=40", "hydra.run.dir=run", "plots=false", "tensorboard=false"]
SEEN = "import torch, pathlib\ndef see(x):\n    pathlib.Path(str(x.dtype)).touch()\n"
SOURCES = {
    "torch": "def f(x, y, sd):\n    see(y)\n    return -0.5 * ((y - x) / sd).square().sum(1)\n",
    "pyro": "import pyro, pyro.distributions as dist\ndef f(y, sd):\n    see(y)\n"
    "    x = pyro.sample('x', dist.Normal(0.0, 1e3))\n    pyro.sample('y', dist.Normal(x, sd).to_event(1), obs=y)\n",
}


def fit(folder, kind, source, y, sd, *more):
    (folder / "own.py").write_text(SEEN + source)
    (folder / "data.json").write_text(json.dumps({"y": y, "sd": sd}))
    keys = [f"target={kind}", "target.source=own.py:f", "target.data=data.json", *["target.dim=1"] * (kind == "torch")]
    done = rgess(*keys, *SHORT, *more, cwd=folder)
    assert done.returncode == 0, done.stderr
    return rg.load(folder / "run")


@pytest.mark.parametrize("kind", SOURCES)
@pytest.mark.parametrize("sd", [0.1, 1e-7])
def test_float32_stands_only_while_it_agrees_with_the_unrounded_data(tmp_path, kind, sd):
    result = fit(tmp_path, kind, SOURCES[kind], [1.23456789, 3.0], [sd, 1e4])
    assert (tmp_path / "torch.float32").exists() and result.draws.dtype == torch.float64 and result.converged
    assert ("float32" in result.diagnostics["dropped_shortcuts"]) == (sd < 1e-3)
    assert_moments((result.draws - 1.23456789) / sd, 0.0, 1.0)


def test_code_that_needs_float64_gets_it(tmp_path):
    source = "ONE = torch.eye(1)\ndef f(x, y, sd):\n    return -0.5 * ((y - x @ ONE) / sd).square().sum(1)\n"
    assert_moments(fit(tmp_path, "torch", source, [2.0], [0.5]).draws, 2.0, 0.25)


def test_a_run_that_began_in_float64_goes_on_in_it(tmp_path):
    fit(tmp_path, "torch", SOURCES["torch"], [2.0], [0.5], "dtype=null")
    result = fit(
        tmp_path, "torch", SOURCES["torch"], [2.0], [0.5], "resume=auto", "num_samples=50", f"seed={shifted()}"
    )
    assert result.draws.shape[1] == 50 and not (tmp_path / "torch.float32").exists()
    assert yaml.safe_load((tmp_path / "run" / "config.yaml").read_text())["dtype"] is None
