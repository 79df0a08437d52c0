import math
import multiprocessing
import os

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import i0, i1

import torch_rgess as rg
from tests.support import assert_evidence, assert_mean, assert_moments, sample, unit_mixture
from torch_rgess.targets.bounds import Box

SHORT = {"mixture": unit_mixture(2, 2.0), "num_chains": 64, "num_samples": 20, "warmup_steps": 10}


@pytest.mark.parametrize(
    "function",
    [lambda x, shift: -0.5 * np.sum((x - shift) ** 2), lambda x, shift: -0.5 * np.sum((x - shift) ** 2, axis=1)],
    ids=["point", "batch"],
)
def test_points_and_batches_on_defaults(function):
    result = sample(rg.NumpyTarget(function, args=[2.0]), 2)
    assert_moments(result.draws, 2.0, 1.0)
    assert result.converged


def test_a_list_for_a_batch_is_not_taken_for_one_points_blobs():
    result = sample(rg.NumpyTarget(lambda rows: [-np.sum(x**2) / 2 for x in rows]), 2, **SHORT)
    assert result.blobs is None
    assert_moments(result.draws, 0.0, 1.0)


def test_only_unfinished_chains_are_evaluated():
    result = sample(rg.NumpyTarget(lambda x: -0.5 * x @ x), 2, **SHORT)
    rows = result.num_evaluations - result.diagnostics["warmup_evaluations"]
    # A jump, an accepted slice proposal and the rejected ones; mapping the modes may take a few more.
    assert 0 <= rows - (2 + result.sample_stats["rejections"]).sum() < 100


@pytest.mark.parametrize("own_pool", [False, True])
def test_workers_get_the_function_once_and_change_no_draw(own_pool, tmp_path):
    def arrive():
        with open(tmp_path / "arrivals", "a") as file:
            print(os.getpid(), file=file)
        return lambda x: -0.5 * x @ x

    class Function:
        def __call__(self, x):
            return -0.5 * x @ x

        def __reduce__(self):
            return arrive, ()

    with multiprocessing.get_context("spawn").Pool(2) as pool:
        result = sample(rg.NumpyTarget(Function(), **({"pool": pool} if own_pool else {"workers": 2})), 2, **SHORT)
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert 1 <= len(arrivals) == len(set(arrivals)) <= 2 and str(os.getpid()) not in arrivals
    assert torch.equal(result.draws, sample(rg.NumpyTarget(Function()), 2, **SHORT).draws)


def test_a_workers_exception_reaches_the_caller():
    with pytest.raises(KeyError, match="missing"):
        sample(rg.NumpyTarget(lambda x: {}["missing"], workers=2, vectorize=False), 2)


def test_a_mode_on_the_seam_is_one_mode():
    target = rg.NumpyTarget(lambda x: 4 * np.cos(x[:, 0]) - x[:, 1] ** 2, vectorize=True)
    result = sample(target, bounds=[(0, 2 * math.pi), (None, None)], periodic=[0])
    angle = result.draws[..., 0]
    assert len(result.modes) == 1 and result.converged and ((angle > 0) & (angle < 2 * math.pi)).all()
    assert result.modes[0].location[0].cos() > 0.999 and result.modes[0].spread[0] < 0.6
    assert_mean(torch.stack([angle.cos(), angle.sin()], 2), [i1(4) / i0(4), 0.0])
    assert_evidence(result, math.log(2 * math.pi * i0(4) * math.pi**0.5))


@given(st.floats(-50, 50), st.floats(0.01, 100), st.floats(-8, 8))
def test_bounds_invert_and_their_jacobian_is_the_derivative(low, width, value):
    box = Box([(low, low + width), (low, None), (None, low), (None, None)], None, 4, torch.device("cpu"), torch.float64)
    z = torch.full((1, 4), value, requires_grad=True)
    x, log_jacobian = box.forward(z)
    assert torch.allclose(box.inverse(x), z, atol=1e-6)
    assert torch.allclose(torch.autograd.grad(x.sum(), z)[0].abs().log().sum(), log_jacobian)
