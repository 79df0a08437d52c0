"""Every distribution that Pyro exports, as a function of one real number that reaches its parameters."""

import pyro.distributions as d
import torch
from torch import eye, ones, tensor, zeros
from torch.distributions.transforms import ExpTransform

ABSTRACT = {"Distribution", "ExponentialFamily", "TorchDistribution"}


def exported():
    kinds = (torch.distributions.Distribution, d.Distribution)
    return {name for name in d.__all__ if isinstance(each := getattr(d, name), type) and issubclass(each, kinds)}


def row(a, size=3):
    return a * torch.linspace(-0.5, 1, size)


def factor(a):
    return tensor([[1.0, 0], [0.3, 0.8]]) * a.exp()


def normal(a, size=2):
    return d.Normal(row(a, size), a.exp()).to_event(1)


def plane(a, size=2):
    return d.MultivariateNormal(row(a, size), a.exp() * eye(size))


def filtered(kind, noise, *first):
    return lambda a: kind(*first, noise(a), a.tanh() * eye(2), noise(a), eye(2), noise(-a), duration=3)


CATALOGUE = {
    **{
        name: lambda a, name=name: getattr(d, name)(a, a.exp())
        for name in [
            "Cauchy",
            "Gumbel",
            "Laplace",
            "Logistic",
            "LogNormal",
            "NanMaskedNormal",
            "Normal",
            "SoftLaplace",
            "VonMises",
        ]
    },
    **{
        name: lambda a, name=name: getattr(d, name)(a, a.exp(), (a / 2).exp())
        for name in ["AsymmetricLaplace", "SkewLogistic", "SoftAsymmetricLaplace"]
    },
    **{
        name: lambda a, name=name: getattr(d, name)(2 + a.exp())
        for name in ["Chi2", "Exponential", "HalfCauchy", "HalfNormal", "Poisson"]
    },
    **{
        name: lambda a, name=name: getattr(d, name)(2 + a.exp(), 3 + a.tanh())
        for name in ["Beta", "FisherSnedecor", "Gamma", "GammaPoisson", "InverseGamma", "Kumaraswamy", "Weibull"]
    },
    **{
        name: lambda a, name=name: getattr(d, name)(logits=row(a))
        for name in ["Bernoulli", "Categorical", "ContinuousBernoulli", "Geometric", "OneHotCategorical"]
        + ["OneHotCategoricalStraightThrough"]
    },
    **{
        name: lambda a, name=name: getattr(d, name)(5, logits=row(a))
        for name in ["Binomial", "ExtendedBinomial", "Multinomial", "NegativeBinomial"]
    },
    **{
        name + variant: lambda a, name=name + variant: getattr(d, name)(tensor(2.0), logits=row(a))
        for name in ("RelaxedBernoulli", "RelaxedOneHotCategorical")
        for variant in ("", "StraightThrough")
    },
    "AVFMultivariateNormal": lambda a: d.AVFMultivariateNormal(row(a, 2), factor(a), ones(2, 1, 2)),
    "AffineBeta": lambda a: d.AffineBeta(2 + a.exp(), 3.0, -1.0, 4.0),
    "BetaBinomial": lambda a: d.BetaBinomial(a.exp(), 2.0, 7),
    "CoalescentTimes": lambda a: d.CoalescentTimes(tensor([0.0, 1, 2]), a.exp()),
    "CoalescentTimesWithRate": lambda a: d.CoalescentTimesWithRate(tensor([2.0, 3, 4]), row(a, 5).exp()),
    "Delta": lambda a: d.Delta(tensor(1.0), -a.square()),
    "Dirichlet": lambda a: d.Dirichlet(1 + row(a).exp()),
    "DirichletMultinomial": lambda a: d.DirichletMultinomial(row(a).exp(), 6),
    "DiscreteHMM": lambda a: d.DiscreteHMM(row(a, 2), factor(a), d.Normal(row(a, 2), 1.0), duration=5),
    "Empirical": lambda a: d.Empirical(tensor([0.0, 1, 2]), row(a)),
    "ExpandedDistribution": lambda a: d.ExpandedDistribution(d.Normal(a, 1.0), (2,)),
    "ExtendedBetaBinomial": lambda a: d.ExtendedBetaBinomial(a.exp(), 2.0, 7),
    "FoldedDistribution": lambda a: d.FoldedDistribution(d.Normal(a, 1.0)),
    "GammaGaussianHMM": filtered(d.GammaGaussianHMM, plane, d.Gamma(3.0, 2.0)),
    "GaussianHMM": filtered(d.GaussianHMM, normal),
    "GaussianMRF": lambda a: d.GaussianMRF(plane(a), plane(a, 4).expand([3]), plane(a, 4).expand([3])),
    "GaussianScaleMixture": lambda a: d.GaussianScaleMixture(row(a, 2).exp(), row(a), row(a).exp()),
    "GeneralizedPareto": lambda a: d.GeneralizedPareto(0.0, a.exp(), 0.3 * a.sigmoid()),
    "GroupedNormalNormal": lambda a: d.GroupedNormalNormal(row(a, 2), ones(2), row(a).exp(), tensor([0, 1, 1])),
    "ImproperUniform": lambda a: d.ImproperUniform(d.constraints.positive, (), ()),
    "Independent": normal,
    "IndependentHMM": lambda a: d.IndependentHMM(
        d.GaussianHMM(normal(a, 1).expand([2]), eye(1), normal(a, 1), eye(1), normal(a, 1), duration=3)
    ),
    "LKJ": lambda a: d.LKJ(3, 1 + a.exp()),
    "LKJCholesky": lambda a: d.LKJCholesky(3, 1 + a.exp()),
    "LKJCorrCholesky": lambda a: d.LKJCorrCholesky(3, 1 + a.exp()),
    "LinearHMM": filtered(d.LinearHMM, normal),
    "LogNormalNegativeBinomial": lambda a: d.LogNormalNegativeBinomial(tensor(4.0), a, a.exp() / 4),
    "LogisticNormal": lambda a: d.LogisticNormal(row(a, 2), ones(2)),
    "LowRankMultivariateNormal": lambda a: d.LowRankMultivariateNormal(row(a), row(a)[:, None], ones(3)),
    "MaskedDistribution": lambda a: d.Normal(row(a), 1.0).mask(tensor([True, False, True])),
    "MaskedMixture": lambda a: d.MaskedMixture(tensor([True, False]), d.Normal(a, 1.0), d.Cauchy(a, 1.0)),
    "MixtureOfDiagNormals": lambda a: d.MixtureOfDiagNormals(factor(a), ones(2, 2), row(a, 2)),
    "MixtureOfDiagNormalsSharedCovariance": lambda a: d.MixtureOfDiagNormalsSharedCovariance(
        factor(a), ones(2), row(a, 2)
    ),
    "MixtureSameFamily": lambda a: d.MixtureSameFamily(d.Categorical(logits=row(a)), d.Normal(row(a), 1.0)),
    "MultivariateNormal": plane,
    "MultivariateStudentT": lambda a: d.MultivariateStudentT(3 + a.exp(), row(a, 2), factor(a)),
    "NanMaskedMultivariateNormal": lambda a: d.NanMaskedMultivariateNormal(row(a, 2), scale_tril=factor(a)),
    "OMTMultivariateNormal": lambda a: d.OMTMultivariateNormal(row(a, 2), factor(a)),
    "OneOneMatching": lambda a: d.OneOneMatching(factor(a)),
    "OneTwoMatching": lambda a: d.OneTwoMatching(row(a, 8).view(4, 2).square()),
    "OrderedLogistic": lambda a: d.OrderedLogistic(row(a), tensor([-1.0, 0.5])),
    "Pareto": lambda a: d.Pareto(1.0, 2 + a.exp()),
    "ProjectedNormal": lambda a: d.ProjectedNormal(row(a)),
    "Rejector": lambda a: d.Rejector(d.Exponential(a.exp()), lambda x: -x, a - a.exp().log1p()),
    "SineBivariateVonMises": lambda a: d.SineBivariateVonMises(a, 1.0, 2.0, 2.0, a.tanh()),
    "SineSkewed": lambda a: d.SineSkewed(d.VonMises(a[None], 2.0).to_event(1), a.tanh()[None] / 2),
    "SpanningTree": lambda a: d.SpanningTree(row(a)),
    "Stable": lambda a: d.Stable(1.5 + 0.3 * a.tanh(), 0.2, a.exp(), a),
    "StableWithLogProb": lambda a: d.StableWithLogProb(1.5 + 0.3 * a.tanh(), 0.2, a.exp(), a),
    "StudentT": lambda a: d.StudentT(2 + a.exp(), a, 1.0),
    "TransformedDistribution": lambda a: d.TransformedDistribution(d.Normal(a, 1.0), ExpTransform()),
    "TruncatedPolyaGamma": lambda a: d.TruncatedPolyaGamma(ones(())),
    "Uniform": lambda a: d.Uniform(-3 - a.exp(), 3 + a.exp()),
    "Unit": lambda a: d.Unit(-a.square()),
    "VonMises3D": lambda a: d.VonMises3D(1 + row(a)),
    "Wishart": lambda a: d.Wishart(3 + a.exp(), scale_tril=factor(a)),
    "ZeroInflatedDistribution": lambda a: d.ZeroInflatedDistribution(d.Poisson(a.exp()), gate_logits=a),
    "ZeroInflatedNegativeBinomial": lambda a: d.ZeroInflatedNegativeBinomial(4, logits=a, gate_logits=a),
    "ZeroInflatedPoisson": lambda a: d.ZeroInflatedPoisson(a.exp(), gate=a.sigmoid()),
}

# For those that cannot be sampled, whose support moves, or that are about missing values.
VALUES = {
    "CoalescentTimesWithRate": lambda: tensor([0.5, 2.5]),
    "LogNormalNegativeBinomial": lambda: tensor(3.0),
    "GammaGaussianHMM": lambda: ones(3, 2),
    "GaussianMRF": lambda: ones(3, 2),
    "GroupedNormalNormal": lambda: zeros(3),
    "ImproperUniform": lambda: ones(()),
    "NanMaskedMultivariateNormal": lambda: tensor([[1.0, torch.nan], [0.5, 2], [torch.nan, torch.nan]]),
    "NanMaskedNormal": lambda: tensor([1.0, torch.nan]),
    "Uniform": lambda: ones(()),
    "VonMises3D": lambda: tensor([0.6, 0, 0.8]),
}
