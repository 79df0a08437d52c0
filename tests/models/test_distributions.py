"""Each of Pyro's distributions as a likelihood and as a prior. The exceptions here are the lists in docs/models.md."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import reparam
from torch.autograd.functional import jacobian

import torch_rgess as rg
from tests.models.catalogue import ABSTRACT, CATALOGUE, VALUES, exported
from tests.seeds import torch_generator
from tests.support import ROOT, assert_evidence, assert_mean, sample
from torch_rgess.models.supports import OpenEnded, PositiveDefinite, is_angle, support_of
from torch_rgess.targets.sites import split_sites

SLOW = {"Stable", "StableWithLogProb"}
SLOW_PRIORS = SLOW | {"NanMaskedNormal", "NanMaskedMultivariateNormal"}
REFUSED = {"LinearHMM"}
REFUSED_PRIORS = REFUSED | {
    *("CoalescentTimes", "CoalescentTimesWithRate", "GroupedNormalNormal", "OneOneMatching", "OneTwoMatching"),
    *("ProjectedNormal", "Rejector", "VonMises3D"),
}
NOT_LATENT = {"Delta", "Unit", "Empirical"}


def check(model, slow=False):
    """The batched density is that of Pyro's own trace, and comes with no warning but that of the slow path."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        target = rg.PyroTarget(model).bind_model(None, None)
        z = torch.rand(3, target.dim) - 0.5
        x, log_p, starts = target.constrain(z), target.log_prob(z), target.default_starts(2, torch_generator())
    assert target.pointwise == slow and not any("performance drop" in str(each.message) for each in caught)
    assert torch.allclose(target.unconstrain(x), z) and starts.isfinite().all()
    for row, value in zip(x, log_p - jacobians(target, z), strict=True):
        with pyro.validation_enabled(False):
            trace = poutine.trace(poutine.condition(model, split_sites(row, target.columns.sites))).get_trace()
        assert torch.allclose(trace.log_prob_sum(), value)


def jacobians(target, z):
    with pyro.validation_enabled(False):
        return torch.stack([sum(target.joint.run(row, True, {})[1], torch.zeros(())) for row in z])


def test_the_catalogue_is_whole_and_the_manual_lists_its_exceptions():
    assert set(CATALOGUE) >= exported() - ABSTRACT
    manual = (ROOT / "docs" / "models.md").read_text()
    assert [name for name in SLOW_PRIORS | REFUSED_PRIORS if f"`{name}`" not in manual] == []


@pytest.mark.parametrize("name", sorted(exported() & set(CATALOGUE)))
@pytest.mark.filterwarnings("ignore")
def test_as_a_likelihood_and_a_prior(name):
    make, example = CATALOGUE[name], CATALOGUE[name](torch.tensor(0.3))
    data = VALUES[name]() if name in VALUES else example.sample()
    roles = [(data, SLOW, REFUSED)]
    if name not in NOT_LATENT and (name == "Rejector" or not support_of(example).is_discrete):
        roles.append((None, SLOW_PRIORS, REFUSED_PRIORS))
    for observed, slow, refused in roles:

        def model(observed=observed):
            pyro.sample("v", make(pyro.sample("a", dist.Normal(0.0, 1.0))), obs=observed)

        if name in refused:
            with pytest.raises(rg.InputError, match="site 'v'"):
                check(model)
        else:
            check(model, name in slow)
    assert is_angle(example) == ("VonMises" in name and "3D" not in name or name == "SineSkewed")


@pytest.mark.parametrize("kind", ["LatentStable", "SymmetricStable", "Stable", "ProjectedNormal", "LinearHMM"])
def test_reparameterisers_are_batched(kind):
    def model():
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        if kind == "LinearHMM":
            return pyro.sample("v", CATALOGUE[kind](a), obs=torch.ones(3, 2))
        stable = dist.Stable(
            1 + 0.03 * a.tanh(), 0.0 if kind == "SymmetricStable" else 0.3
        )  # in and out of its under-covered region
        value = pyro.sample("v", CATALOGUE[kind](a) if kind == "ProjectedNormal" else stable)
        pyro.sample("y", dist.Cauchy(value.sum(), 1.0), obs=torch.tensor(0.5))

    check(poutine.reparam(model, {"v": getattr(reparam, f"{kind}Reparam")()}))


@pytest.mark.parametrize("size", [1, 2, 4])
def test_the_map_to_positive_definite_matrices_has_its_jacobian(size):
    transform, x = PositiveDefinite(), torch.randn(size * (size + 1) // 2)
    lower = jacobian(lambda x: transform(x)[*torch.tril_indices(size, size)], x)
    assert torch.allclose(transform.log_abs_det_jacobian(x, transform(x)), lower.slogdet()[1])


def test_the_map_to_an_open_ended_interval_has_its_jacobian():
    transform, x = OpenEnded(torch.ones(2), torch.tensor([3.0, torch.inf])), torch.randn(2)
    assert torch.allclose(transform.log_abs_det_jacobian(x, transform(x)), jacobian(transform, x).diag().log())
    assert torch.allclose(transform(torch.full((2,), 20.0)), torch.tensor([3, 1 + math.exp(20)]))


def test_a_wishart_prior_has_its_mean():
    scale = torch.tensor([[2.0, 0.5], [0.5, 1.0]])
    result = sample(rg.PyroTarget(lambda: pyro.sample("S", dist.Wishart(torch.tensor(5.0), scale))), num_samples=30)
    assert_mean(result.get_samples(True)["S"], 5 * scale)
    assert_evidence(result, 0.0)


def test_an_angle_on_the_seam_is_one_mode():
    def model():
        pyro.sample("s", dist.Gamma(3.0, 1.0))
        pyro.sample("y", dist.VonMises(pyro.sample("a", dist.VonMises(math.pi, 2.0)), 6.0), obs=torch.tensor(-math.pi))

    result, bessel = sample(rg.PyroTarget(model), num_samples=40), torch.special.i0(torch.tensor([8.0, 2, 6]))
    angle = result.get_samples(True)["a"]
    assert_mean(angle.cos(), -torch.special.i1(torch.tensor(8.0)) / bessel[0])
    assert_evidence(result, float((bessel[0] / bessel[1] / bessel[2] / (2 * math.pi)).log()))
    assert len(result.modes) == 1 and result.converged and angle.abs().max() <= math.pi
    assert math.cos(result.summary()["a"]["mean"]) < -0.999 and result.summary()["a"]["sd"] < 0.4


def test_a_correlation_matrix_in_float32_raises_no_alarm():
    torch.set_default_dtype(torch.float32)
    result = sample(rg.PyroTarget(lambda: pyro.sample("C", dist.LKJ(3, 2.0))), num_samples=40)
    assert result.converged and not result.warnings and math.isnan(result.summary()["C[1,1]"]["r_hat"])
    assert result.draws.dtype == torch.float32
    assert_mean(result.get_samples(True)["C"][..., 0, 1].square(), 1 / 6)
