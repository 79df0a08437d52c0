import math

import numpy as np
import pymc as pm
import pytest
import torch
from scipy import special, stats

import torch_rgess as rg
from tests.support import assert_evidence, assert_mean, assert_moments, sample

COUNTS, Y = np.array([7, 2, 1]), np.array([[1.2, -0.4], [0.8, 0.1], [1.1, -0.3]])
SHORT = {"exploration": 0.5}


def test_a_conjugate_model_keeps_its_constraints_labels_data_and_evidence(tmp_path):
    with pm.Model(coords={"colour": ["red", "green", "blue"], "plot": ["north", "south"], "year": range(3)}) as model:
        shares = pm.Dirichlet("shares", np.ones(3), dims="colour")
        pm.Multinomial("counts", 10, shares, observed=COUNTS, dims="colour")
        level = pm.Normal("level", 0, 1, dims="plot")
        pm.Normal("y", level, 1, observed=Y, dims=("year", "plot"))
        pm.Deterministic("gap", level[0] - level[1])
        result = sample(rg.PyMCTarget(), **SHORT, output=rg.Output(folder=tmp_path, tensorboard=False))
    samples = result.get_samples(True)
    assert result.converged and "gap" in result.summary()
    assert_mean(samples["shares"], (COUNTS + 1) / 13)
    assert_moments(samples["gap"], (Y[:, 0] - Y[:, 1]).sum() / 4, 0.5)
    assert_evidence(result, -math.log(66) + stats.multivariate_normal(cov=1 + np.eye(3)).logpdf(Y.T).sum())
    data = rg.load(tmp_path).subsample(64).to_arviz()
    assert data.posterior["shares"].sel(colour="red").shape == (8, 8)
    assert data.observed_data["y"].sel(plot="south", year=1) == 0.1
    pm.compute_log_likelihood(data, model=model, progressbar=False)
    assert np.allclose(data.log_likelihood["y"], stats.norm.logpdf(Y, data.posterior["level"].values[:, :, None]))
    assert pm.sample_posterior_predictive(data, model, progressbar=False).posterior_predictive["y"].shape[2:] == Y.shape


def test_an_angle_an_order_and_a_bound_that_depends_on_another_variable():
    with pm.Model() as model:
        pm.VonMises("angle", 3.0, 2.0)
        pm.Normal("pair", 0, 1, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1.0, 1.0])
        pm.Uniform("below", 0, pm.Uniform("top", 1, 2))
    result = sample(rg.PyMCTarget(model), init=torch.tensor([[3.0, -1.0, 1.0, 1.5, 0.7]]).expand(32, -1), **SHORT)
    samples = result.get_samples(True)
    assert_mean((samples["angle"] - 3).cos(), special.i1(2) / special.i0(2))
    assert_mean(samples["pair"][..., 1], 1 / math.sqrt(math.pi))
    assert_mean(samples["below"], 0.75)
    assert_evidence(result, math.log(0.5))  # PyMC leaves the ordered pair's density as it was on the whole plane


def test_an_improper_prior_has_no_evidence_and_changed_data_stop_an_extension():
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("level"), 1, observed=pm.Data("seen", [1.0, 3.0]))
        result = sample(rg.PyMCTarget(model))
        assert math.isnan(result.log_evidence) and "'level' is improper" in result.log_evidence_note
        assert_moments(result.draws, 2.0, 0.5)
        pm.set_data({"seen": [1.0, 4.0]})
    with pytest.raises(rg.InputError, match="has changed"):
        result.extend(500)


def test_what_cannot_be_sampled_is_refused_by_name():
    with pm.Model() as model:
        pm.Normal("level", pm.Poisson("count", 3), 1)
    for call, words in [
        (lambda: rg.PyMCTarget(model), "'count' is discrete"),
        (lambda: rg.PyMCTarget(pm.Model()), "no free variable"),
        (lambda: rg.PyMCTarget(print), "needs a pymc.Model"),
        (lambda: sample(model), "rg.PyMCTarget"),
    ]:
        with pytest.raises(rg.InputError, match=words):
            call()
