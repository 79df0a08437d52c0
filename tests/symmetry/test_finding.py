"""Whole runs on symmetric and nearly symmetric targets."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import torch_rgess as rg
from tests.seeds import numpy_generator
from tests.support import assert_evidence, assert_mean, assert_moments, sample, standard_normal
from torch_rgess import problems
from torch_rgess.engine.driver import Driver
from torch_rgess.warmup.symmetry.trial import Trial

QUICK = {"num_samples": 30, "exploration": 0.3}
LOG_TURN = math.log(2 * math.pi)


def parts(centres, xp=torch):
    """K parts of b coordinates, each of which sits at one of ``[K, b]`` centres with sd ½. They lie far apart."""
    centres = xp.asarray(centres)
    total = torch.logsumexp if xp is torch else np.logaddexp.reduce
    return lambda x: total(-2 * ((x.reshape(len(x), 1, *centres.shape) - centres[:, None]) ** 2).sum(3), 2).sum(1)


def log_integral(centres):
    return math.lgamma(len(centres) + 1) + centres.size / 2 * (LOG_TURN - math.log(4))


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_a_black_box_with_its_parameters_in_any_order_and_some_alike(unit):
    """Each part has a place, and a level that is the same for all: only the target can tell whose each level is."""
    order, places = numpy_generator().permutation(8), np.array([-9.0, -3.0, 4.0, 11.0])

    def log_prob(x):
        place, level = x[:, order[:4]] / unit, x[:, order[4:]]
        fit = np.logaddexp.reduce(-2 * (place[:, None] - places[:, None]) ** 2 - 2 * (level[:, None] - 1) ** 2, 2)
        return fit.sum(1) - ((place**2).sum(1) + (level**2).sum(1)) / 2e4

    start = dist.Normal(torch.zeros(8), 5 * torch.tensor([unit] * 4 + [1.0] * 4)[order.argsort()])
    result = sample(rg.NumpyTarget(log_prob, vectorize=True), init=start, num_samples=30)
    assert result.symmetry_order == len(result.modes) == 24 and result.converged
    x = result.get_samples(True, relabel=True)["x"][..., order[:4]] / unit
    assert_moments(x[..., x.mean((0, 1)).argsort()], places / (1 + 0.25e-4), 0.25)
    assert_evidence(result, log_integral(np.ones((4, 2))) + 4 * math.log(unit) - (places @ places + 4 + 2) / 2e4)


def test_six_parts_are_one_distinct_mode_and_the_draws_cover_all_copies():
    centres = np.array([[0, 0], [0, 7], [7, 0], [7, 7], [-7, 3], [4, -7.0]])
    result = sample(parts(centres), bounds=[(-12, 12)] * 12, **QUICK)
    assert result.symmetry_order == 720 and [mode.copies for mode in result.modes] == [720] and result.converged
    assert_evidence(result, log_integral(centres))
    x = result.draws.view(1024, 30, 6, 2)
    assert_mean(torch.nn.functional.one_hot(torch.cdist(x, torch.tensor(centres)[None]).argmin(3)), 1 / 6)
    assert "720 copies" in str(result.summary()) and result.summary(relabel=True)["x[0]"]["sd"] < 0.6

    again = sample(parts(centres), bounds=[(-12, 12)] * 12, mixture=result.mixture, warmup_steps=10, num_samples=10)
    assert again.symmetry_order == 720
    assert_evidence(again, log_integral(centres))
    with pytest.raises(rg.InputError, match="no such symmetry"):
        sample(lambda x: parts(centres)(x) + x[:, 0], bounds=[(-12, 12)] * 12, mixture=result.mixture)


@pytest.mark.parametrize("sizes", [[1.0, 1.5, 2.0, 2.5, 3.0, 3.5, 4.0, 4.5, 5.0, 5.5], [2.0] * 10])
def test_ten_signs(sizes):
    sizes, grid = torch.tensor(sizes), torch.linspace(-4, 4, 8001)
    result = sample(lambda x: -8 * (x * x - sizes).square().sum(1), 10, **QUICK)
    assert_evidence(result, float(((-8 * (grid[:, None] ** 2 - sizes).square()).logsumexp(0) + math.log(1e-3)).sum()))
    assert_mean(result.draws > 0, 0.5)
    assert result.symmetry_order == 1024 and (result.get_samples(relabel=True)["x"] > 0).all()


def test_exchanges_and_flips_together_with_angles():
    def log_prob(x):
        radius, angle = x[:, :2].abs(), x[:, 2:]
        fit = -8 * (radius[:, None] - torch.tensor([[2.0], [6.0]])) ** 2
        return (fit + 9 * (angle[:, None] - torch.tensor([[0.1], [2.0]])).cos()).logsumexp(2).sum(1)

    result = sample(log_prob, bounds=[(-9, 9)] * 2 + [(0, 2 * math.pi)] * 2, periodic=[2, 3], **QUICK)
    assert result.symmetry_order == len(result.modes) == 8 and result.converged
    assert_evidence(
        result, math.log(8 * math.pi / 8) + 2 * (LOG_TURN + float(torch.special.i0(torch.tensor(9.0)).log()))
    )
    assert_mean(result.get_samples(True, relabel=True)["x"][..., :2], [2.0, 6.0])


def test_the_litters_keep_two_modes_and_a_mixture_of_both():
    problem = problems.litters(dtype=torch.float32)
    result = sample(problem.target, **problem.options, num_samples=30)
    assert result.symmetry_order == len(result.modes) == 2 and result.modes[0].copies == 1
    assert_mean(result.get_samples(True, relabel=True)["mu"], 0.05629)  # by quadrature
    assert_mean(result.sample_stats["mode"], 1 - result.modes[0].mass)
    assert (result.mixture.weights @ (result.mixture.means[:, 0] > 0).double()) == pytest.approx(0.5)
    off = sample(problem.target, **problem.options, num_samples=30, sampler=rg.Sampler(symmetry=False))
    assert off.symmetry_order == 1 and off.get_samples(relabel=True)["mu"].equal(off.get_samples()["mu"])


def both_orders(x):
    return torch.logaddexp(*(-2 * (x - torch.tensor([sign, -sign])).square().sum(1) for sign in (3.0, -3.0)))


@pytest.mark.parametrize("tilt", [0.4, 1e-4])
def test_a_near_symmetry_is_not_one(tilt):
    result = sample(lambda x: both_orders(x) + tilt * x[:, 0] / 6, 2, **QUICK)
    assert result.symmetry_order == 1
    assert_mean(result.draws[..., 0] > 0, 1 / (1 + math.exp(-tilt)))


def test_one_mode_that_breaks_the_symmetry_keeps_its_mass():
    def log_prob(x):
        return torch.logaddexp(both_orders(x), -2 * (x - torch.tensor([9.0, 14.0])).square().sum(1))

    result = sample(log_prob, 2, num_samples=30)
    assert result.symmetry_order == 1 and result.converged
    assert_mean(result.draws[..., 1] > 9, 1 / 3)


def test_a_false_symmetry_that_slips_through_is_dropped_or_doubted(monkeypatch):
    def one_is_wider(x):
        offsets = x[:, None] - torch.tensor([[3.0, -3.0], [-3.0, 3.0]])
        return (-offsets.square().sum(2) * torch.tensor([2.0, 1.0])).logsumexp(1)

    monkeypatch.setattr(Trial, "holds", lambda *_: True)
    monkeypatch.setattr(Trial, "plausible", lambda _, elements: torch.ones(len(elements), dtype=torch.bool))
    tilted = sample(lambda x: both_orders(x) + x[:, 0] / 6, 2, **QUICK)
    assert tilted.symmetry_order == 1 and tilted.converged
    assert_mean(tilted.draws[..., 0] > 0, 1 / (1 + math.exp(-1)))
    level = sample(one_is_wider, 2, **QUICK)  # its maxima agree
    assert not level.converged and any("not the same in all the copies" in each for each in level.warnings)


def test_an_asymmetry_that_only_hot_particles_meet_is_no_doubt(monkeypatch):
    def log_prob(x):
        mirrored = torch.logaddexp(-50 * (x - 2).square().sum(1), -50 * (x + 2).square().sum(1))
        return mirrored * (1 + 0.1 * (x[:, 0] > 0) * (mirrored < -200))

    monkeypatch.setattr("torch_rgess.warmup.symmetry.trial.FAR_MISSES", 1.0)
    result = sample(log_prob, 6, num_samples=30, init=torch.distributions.Normal(torch.zeros(6), 2.0))
    assert result.symmetry_order == 2 and result.converged


@pytest.mark.parametrize("dim", [3, 60])
def test_a_symmetry_that_moves_no_mode_is_not_used(dim):
    assert sample(standard_normal, dim, num_chains=64, num_samples=4).symmetry_order == 1


Y = [-4.1, -3.8, -4.4, -3.9, 0.2, -0.3, 0.1, 4.2, 3.7, 4.0, 4.4, 3.9]


def hierarchy():
    """The means are effects, which a multilevel model would have centred."""
    weights = pyro.sample("weights", dist.Dirichlet(torch.full((3,), 4.0)))
    means = pyro.sample(
        "means", dist.Normal(0.0, pyro.sample("scale", dist.LogNormal(1.0, 0.3))).expand([3]).to_event(1)
    )
    pyro.deterministic("doubled", 2 * means)
    with pyro.plate("rows", len(Y)):
        pyro.sample("y", dist.Normal(means[pyro.sample("own", dist.Categorical(weights))], 0.3), obs=torch.tensor(Y))


def test_a_stored_model_is_relabelled_with_its_sites_and_survives_interrupts(tmp_path, monkeypatch):
    def run(folder):
        output = rg.Output(folder=folder, resume="auto" if folder else False, tensorboard=False)
        return sample(rg.PyroTarget(hierarchy), num_chains=256, output=output, **QUICK)

    def stopping(driver, made):
        if driver.state.count in stops:
            stops.remove(driver.state.count)
            raise KeyboardInterrupt
        return step(driver, made)

    unbroken, step, stops = run(None), Driver._publish, {1, 2, 5}
    monkeypatch.setattr(Driver, "_publish", stopping)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            run(tmp_path)
    assert run(tmp_path).draws.equal(unbroken.draws) and run(tmp_path).symmetry_order == 6  # and from the last step

    result = rg.load(tmp_path, target=rg.PyroTarget(hierarchy))
    assert str(result.summary()) == str(unbroken.summary()) and "within weights, means" in str(result.summary())
    samples = result.get_samples(True, discrete=True, relabel=True)
    order = samples["means"].mean((0, 1)).argsort()
    assert_mean(samples["weights"][..., order], [8 / 24, 7 / 24, 9 / 24])
    assert samples["doubled"].equal(2 * samples["means"]) and result.converged
    assert (samples["own"] == order[torch.tensor([0] * 4 + [1] * 3 + [2] * 5)]).double().mean() > 0.999
    assert (result.to_arviz(relabel=True).posterior.means.values == samples["means"].numpy()).all()
    assert result.plot(names=["means"], relabel=True).axes and result.get_samples()["means"].std(0).min() > 3


def test_a_transition_matrix_is_permuted_on_both_axes():
    def model():
        moves = pyro.sample("moves", dist.Dirichlet(torch.ones(3, 3) + 2 * torch.eye(3)).to_event(1))
        means = pyro.sample("means", dist.Normal(0.0, 4.0).expand([3]).to_event(1))
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(3), moves.log(), dist.Normal(means, 0.3)), obs=torch.tensor(Y))

    result = sample(rg.PyroTarget(model), num_samples=10, exploration=0.2, warmup_steps=12)
    samples = result.get_samples(True, relabel=True)
    low, middle, high = samples["means"].mean((0, 1)).argsort()
    assert (
        result.symmetry_order == 6
        and samples["moves"][..., low, middle].mean() > samples["moves"][..., low, high].mean()
    )
