"""Targets with known answers, and comparisons whose tolerance is Monte Carlo error."""

import math
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from torch.distributions import Categorical, Independent, MixtureSameFamily, Normal

import torch_rgess as rg
from tests import forked
from tests.seeds import shifted

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the outside data folder is absent")
needs_cuda = pytest.mark.cuda
Z = 4.5  # standard errors: a correct sampler fails one comparison in 150,000
COMMAND = [sys.executable, "-m", "torch_rgess"]


def sample(target, *args, seed=0, **options):
    return rg.sample(target, *args, seed=seed if seed is None else shifted(seed), progress=False, **options)


def standard_normal(x):
    return -0.5 * x.square().sum(-1)


def unit_mixture(dim, scale=1.0, df=None):
    return rg.Mixture([1.0], torch.zeros(1, dim), scale**2 * torch.eye(dim)[None], df=df)


def spheres(weights, means, sds):
    weights, means, sds = (torch.as_tensor(a, dtype=torch.float64) for a in (weights, means, sds))
    parts = Independent(Normal(means, sds[:, None].expand_as(means), validate_args=False), 1)
    return MixtureSameFamily(Categorical(weights), parts, validate_args=False)


def assert_mean(values, truth):
    """``[chain, draw, ...]`` values average to ``truth``, within the error that independent chains show."""
    means = values.double().mean(1)
    error = means.std(0) / math.sqrt(len(means))
    off = (means.mean(0) - torch.as_tensor(truth)).abs()
    assert (off <= Z * error).all(), f"mean {means.mean(0)}, truth {truth}, standard error {error}"


def assert_moments(values, mean, variance):
    assert_mean(values, mean)
    assert_mean((values - torch.as_tensor(mean)).square(), variance)


def assert_evidence(result, truth):
    assert abs(result.log_evidence - truth) < Z * result.log_evidence_error < 0.1


def assert_weighs(result, target):
    """Every mode of a normalised mixture of spheres has its weight, and the run says that all is well."""
    weights, means = target.mixture_distribution.probs, target.component_distribution.mean
    joint = target.component_distribution.log_prob(result.draws[..., None, :].double()) + weights.log()
    assert_mean(joint.softmax(-1), weights)
    assert_evidence(result, 0.0)
    assert result.converged and not result.warnings
    assert len(result.modes) == len(means)


def rgess(*arguments, cwd=None, launcher=None):
    quiet = ["progress=false"] if not any(a.startswith("-") and a != "--multirun" for a in map(str, arguments)) else []
    seeded = (
        [] if not quiet or any(str(a).startswith(("seed=", "resume=")) for a in arguments) else [f"seed={shifted()}"]
    )
    arguments = [*map(str, arguments), *quiet, *seeded]
    if launcher is None:
        return forked.run(arguments, cwd, timeout=300)
    return subprocess.run([*launcher, *arguments], capture_output=True, text=True, cwd=cwd, timeout=300)


def wait_for(condition, process, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, "the process ended first"
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
