import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from scipy import stats

import torch_rgess as rg
from tests.support import assert_evidence, assert_mean, assert_moments, sample
from torch_rgess.integrations.jax import SIZES, _Padded


def two_modes(x):
    return jnp.logaddexp(math.log(0.7) - jnp.sum((x - 4) ** 2) / 2, math.log(0.3) - jnp.sum((x + 4) ** 2) / 2)


def test_modes_and_evidence_with_one_trace_and_jaxs_settings_left_alone():
    traces = []
    result = sample(rg.JaxTarget(lambda x: traces.append(x.dtype) or two_modes(x)), 4)
    assert result.converged and traces == [np.float64] and jnp.ones(1).dtype == np.float32
    assert_mean(result.draws[..., 0] > 0, 0.7)
    assert_evidence(result, 2 * math.log(2 * math.pi))


def test_any_batch_is_made_of_a_few_sizes():
    seen = set()
    padded = _Padded(lambda x: seen.add(len(x)) or 2 * x)
    for count in [*range(1, 80), 255, 256, 513, 1500]:
        assert (padded(np.arange(count)) == 2 * np.arange(count)).all()
    assert seen == set(SIZES)


def test_a_likelihood_that_float32_would_spoil_takes_the_gradient_move_under_a_prior():
    target = rg.JaxTarget(lambda x: 1e8 - jnp.sum((x - 1) ** 2) / 2)
    result = sample(target, 60, prior=stats.norm(), sampler=rg.Sampler(gradients=True), num_chains=64)
    assert result.converged and result.diagnostics["leaps_per_draw"]
    assert_moments(result.draws[..., :4], 0.5, 0.5)


def test_a_while_loop_runs_without_gradients():
    def halved(x):
        return -jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] / 2), (0, x @ x))[1]

    with pytest.raises(rg.InputError, match="gradient=False"):
        sample(rg.JaxTarget(halved), 2)
    assert_moments(sample(rg.JaxTarget(halved, gradient=False), 2, num_samples=20).draws, 0.0, 1.0)


def test_a_jax_function_in_the_wrong_wrapper_is_told_the_right_one():
    torch.set_default_dtype(torch.float32)
    with pytest.raises(rg.InputError, match="rg.JaxTarget"):
        sample(two_modes, 2)
    with pytest.warns(rg.SamplingWarning, match="rg.JaxTarget"):
        rg.NumpyTarget(jax.jit(two_modes))
    for function, words in [(lambda x: x, "one number"), (lambda x: x[0] if x[0] > 0 else x[1], "jnp.where")]:
        with pytest.raises(rg.InputError, match=words):
            sample(rg.JaxTarget(function), 2)
