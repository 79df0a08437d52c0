import sys

import arviz_base
import pytest
import torch
import xarray

import torch_rgess as rg
from tests.models.test_pyro import Y, regression
from tests.support import sample, unit_mixture


@pytest.mark.filterwarnings("error::UserWarning:arviz_base")
def test_arviz_1_gets_a_data_tree(monkeypatch):
    """ArviZ 1 takes its converters from arviz_base, which installs on every Python that we support."""
    monkeypatch.setitem(sys.modules, "arviz", arviz_base)
    result = sample(rg.PyroTarget(regression, torch.tensor(Y)), mixture=unit_mixture(1), num_chains=32, num_samples=8)
    tree = result.to_arviz(log_likelihood=True)
    assert isinstance(tree, xarray.DataTree) and tree.posterior.attrs["converged"] == str(result.converged)
    assert tree.posterior.fitted.dims == tree.log_likelihood.y.dims == ("chain", "draw", "rows")
    assert tree.observed_data.y.dims == ("rows",) and tree.sample_stats.lp.shape == (32, 8)
    assert (tree.posterior.mu.values == result.draws[..., 0].numpy()).all()
