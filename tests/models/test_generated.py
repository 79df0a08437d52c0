"""On generated models, the density that is sampled is the one that was written. RGESS_TEST_MODELS=300 runs more."""

import math
import os

import numpy as np
import pytest
import torch

import torch_rgess as rg
from tests.models.generated import PARTS, generated
from tests.seeds import numpy_generator
from tests.support import Z, sample
from torch_rgess.targets.vetting import NOISE


@pytest.mark.parametrize("number", range(int(os.environ.get("RGESS_TEST_MODELS", len(PARTS)))))
def test_the_sampled_density_is_the_written_one(number):
    torch.set_default_dtype(torch.float32)
    case = generated(numpy_generator(number), PARTS[number % len(PARTS)])
    try:
        result = sample(rg.PyroTarget(case.model), num_chains=128, num_samples=30, exploration=0.1, seed=number)
    except rg.InputError as error:  # only together can these have too many states
        assert "cannot be summed out" in str(error) and {"mixture", "used_outside_its_plate"} <= {*case.parts}
        return
    draws, log_p = result.draws[:, -1].double().numpy(), result.sample_stats["log_prob"][:, -1].numpy()
    # The returned draws are rounded to float32, which a narrow posterior feels, and one at a bound loses.
    inside = (draws[:, 2] > 1e-30) & (draws[:, 2] < 0.9999)
    gaps = np.abs([case.log_density(*row) - value for row, value in zip(draws[inside], log_p[inside], strict=True)])
    assert result.draws.dtype == torch.float32 and inside.mean() > 0.5
    assert np.quantile(gaps, 0.97, method="lower") < NOISE, (case.parts, result.warnings)
    assert not any("plain evaluation" in each for each in result.warnings)

    # And no mass is missing: by importance sampling of the written density, from a wider mixture.
    wide = rg.Mixture(result.mixture.weights, result.mixture.means, 2 * result.mixture.covariances, df=4.0)
    z = wide.sample(200)
    x = torch.stack([z[:, 0], z[:, 1] if case.signed else z[:, 1].exp(), z[:, 2].sigmoid()], 1).numpy()
    weights = np.exp([case.log_density(*row) for row in x] - wide.log_prob(z).numpy() - result.log_evidence)
    assert weights.mean() - 1 < Z * weights.std() / math.sqrt(len(weights)) + NOISE, case.parts
