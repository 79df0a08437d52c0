import ast
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_rgess as rg
from tests.support import assert_evidence, assert_moments, sample


def log_density(y):
    """A Gamma(3, 2) rate, by its log, and a normal level far from 0."""
    return 3 * y[:, 0] - 2 * np.exp(y[:, 0]) - 0.5 * (y[:, 1] - 50) ** 2


def model(**changes):
    options = {
        "density": rg.NumpyTarget(log_density, vectorize=True),
        "initial": {"log_rate": 0.0, "level": np.zeros(1)},
        "constrain": lambda y: {"rate": np.exp(y[0]), "level": y[1:]},
        "unconstrain": lambda values: np.array([np.log(values["rate"]), *values["level"]]),
        "derive": lambda values: {"twice": 2 * values["rate"]},
    }
    return rg.ModelTarget(**options | changes)


def test_a_model_of_any_framework_gives_its_named_parameters_and_evidence():
    result = sample(model(dims={"level": ["site"]}, coords={"site": ["a"]}), num_chains=64, num_samples=100)
    samples = result.get_samples(True)
    assert result.converged and torch.allclose(samples["twice"], 2 * samples["rate"])
    assert_moments(samples["rate"], 1.5, 0.75)
    assert_moments(samples["level"], 50, 1)
    assert_evidence(result, math.log(2 / 8) + math.log(2 * math.pi) / 2)
    assert result.to_arviz().posterior["level"].sel(site="a").shape == (64, 100)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"density": log_density}, "must be a NumpyTarget"),
        ({"initial": np.zeros(2)}, "initial must be a dict"),
        ({"angles": ["phase"]}, "'phase', which is not in initial"),
        ({"constrain": np.exp}, "constrain must return a dict"),
        ({"derive": lambda values: values["rate"]}, "derive must return a dict"),
        ({"unconstrain": lambda values: np.array([values["rate"], *values["level"]])}, "not the inverse"),
        ({"starts": lambda count, seed: np.zeros(count)}, "starts must return an array of shape"),
    ],
)
def test_a_faulty_description_is_refused_by_name(changes, message):
    with pytest.raises(rg.InputError, match=message):
        sample(model(**changes))


@pytest.mark.parametrize("name", ["bilby", "cobaya", "jax", "pymc"])
def test_an_integration_imports_only_public_names(name):
    tree = ast.parse((Path(rg.__file__).parent / "integrations" / f"{name}.py").read_text())
    ours = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("torch_rgess"))
    ]
    used = {alias.name for node in ours for alias in node.names} | {
        node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "rg"
    }
    assert used and used <= {*rg.__all__, "__version__"}
