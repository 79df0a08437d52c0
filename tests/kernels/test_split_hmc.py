import math
from functools import partial

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_rgess as rg
from tests.kernels.invariance import BENT, FUNNEL, STEPS, is_invariant, log_prob, on_both_targets, poor_mixture
from tests.seeds import torch_generator
from tests.support import assert_mean, needs_cuda, sample, standard_normal, unit_mixture
from torch_rgess.kernels import split_hmc
from torch_rgess.kernels.annealed_jumps import LEG, annealed_jump
from torch_rgess.kernels.hmc_schedule import advance_by_hmc, blank_tape, hmc_tick
from torch_rgess.kernels.leapfrog import GradientPoints, select
from torch_rgess.kernels.local_steps import FINEST, Attempt, continued
from torch_rgess.kernels.split_hmc import SplitHMC
from torch_rgess.kernels.warps import warp
from torch_rgess.mixtures.low_rank import LowRank
from torch_rgess.mixtures.tuning import HMCSettings, Tuning
from torch_rgess.support.graphs.cache import EAGER


def with_gradient(function):
    def both(x):
        value, back = torch.func.vjp(function, x)
        return value, back(torch.ones_like(value))[0]

    return both


def poor_low_rank():
    directions = torch.tensor([[[0.6], [0.8]], [[1.0], [0.0]]])
    means, scales = torch.tensor([[-1.0, 0.5], [2.0, 1.0]]), torch.tensor([[1.0, 1.5], [0.4, 0.9]])
    return LowRank(torch.tensor([0.7, 0.3]), means, scales, directions, torch.tensor([[3.0], [0.5]]))


MIXTURES = {
    "one Gaussian": lambda: unit_mixture(2, 1.5),
    "one t": lambda: unit_mixture(2, df=3.0),
    "Gaussians": poor_mixture,
    "t's": lambda: poor_mixture([3.0, 8.0, 1.5]),
    "low rank": poor_low_rank,
}


def hmc(mixture, leapfrog_steps=3):
    return HMCSettings(torch.linspace(0.4, 0.7, len(mixture), device=mixture.means.device), leapfrog_steps, 0.0, False)


def gradient_move(name, leapfrog_steps=3, reads=True, kind=SplitHMC):
    mixture = MIXTURES[name]()
    return kind(mixture, hmc(mixture).step_sizes, leapfrog_steps, reads)


class NoJumps(SplitHMC):
    """Jumps would soon hide a trajectory's fault."""

    def log_r(self, points, region):
        return torch.full_like(points.log_p, torch.nan)


def advanced(move, target, x, draws=1):
    return advance_by_hmc(move, target, x, target(x)[0], range(draws), None, torch_generator())


def trajectories(move, target=None, draws=STEPS):
    return lambda x: advanced(move, target or with_gradient(log_prob), x, draws).x[-1]


@pytest.mark.parametrize("name", MIXTURES)
def test_trajectories_are_invariant(name):
    assert is_invariant(trajectories(gradient_move(name, kind=NoJumps), draws=6))


@pytest.mark.parametrize("name, leapfrog_steps", [("one Gaussian", 3), ("t's", 3), ("low rank", 12)])
def test_trajectories_are_invariant_on_a_funnel_whose_neck_takes_every_level(name, leapfrog_steps, monkeypatch):
    levels, irreversible = set(), []

    def watched(attempt, path, reads):
        after, progress = continued(attempt, path, reads)
        levels.update(attempt.stable_level[progress.finished].unique().tolist())
        irreversible.append((progress.rejected & (attempt.stable_level > 0)).sum())
        return after, progress

    monkeypatch.setattr(split_hmc, "continued", watched)
    move = gradient_move(name, leapfrog_steps, kind=NoJumps)
    assert is_invariant(trajectories(move, with_gradient(FUNNEL.log_prob), 4), FUNNEL)
    assert levels == set(range(FINEST + 1)) and sum(irreversible) > 100


def test_the_harness_rejects_finer_steps_that_are_not_checked_backwards(monkeypatch):
    def unchecked(attempt, path, reads):
        after, progress = continued(attempt, path, reads)
        arrived = after.stable_level > 0
        onward = Attempt.at(after.start._replace(velocity=-after.start.velocity))
        return select(arrived, onward, after), progress._replace(finished=progress.finished | arrived)

    monkeypatch.setattr(split_hmc, "continued", unchecked)
    move = gradient_move("one Gaussian", kind=NoJumps)
    assert not is_invariant(trajectories(move, with_gradient(FUNNEL.log_prob)), FUNNEL)


def test_chains_that_never_wait_for_the_host_are_invariant_too():
    assert is_invariant(trajectories(gradient_move("low rank", reads=False), draws=2))


def test_a_wrong_gradient_costs_only_speed():
    def wrong(x):
        return log_prob(x), 0.1 + 0.9 * with_gradient(log_prob)(x)[1]

    assert is_invariant(trajectories(gradient_move("Gaussians", kind=NoJumps), wrong, 4))


def jumps(jump, move, exact=BENT, count=STEPS // 2):
    def step(x):
        target, generator = with_gradient(exact.log_prob), torch_generator()
        points = GradientPoints(x, *target(x))
        for _ in range(count):
            points = jump(move, target, points, generator=generator)[0]
        return points.x

    return step


@on_both_targets
@pytest.mark.parametrize("name", ["one Gaussian", "Gaussians", "low rank"])
def test_annealed_jumps_of_several_legs_are_invariant(name, exact):
    jump = partial(annealed_jump, steps=2 * LEG, graphs=EAGER)
    assert is_invariant(jumps(jump, gradient_move(name, 1), exact), exact)


def test_annealed_weights_give_the_evidence():
    x, target = BENT.draws(), with_gradient(log_prob)
    weights = annealed_jump(
        gradient_move("Gaussians"), target, GradientPoints(x, *target(x)), 30, torch_generator(), EAGER
    )[2]
    # Each side of the bridge has the same mean at the true evidence.
    ratios = weights - math.log(2 * math.pi * 0.7)
    assert_mean((ratios[1].sigmoid() - (-ratios[0]).sigmoid())[:, None], 0.0)


@pytest.mark.parametrize("name", ["Gaussians", "low rank"])
def test_warps_are_invariant(name):
    assert is_invariant(jumps(warp, gradient_move(name), count=3), BENT._replace(moved=0.1))


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_cuda)])
@pytest.mark.parametrize("name", ["t's", "low rank"])
def test_a_run_of_trajectories_and_jumps_is_invariant(name, device):
    def step(x):
        mixture = MIXTURES[name]()
        options = {"warmup_steps": 0, "num_samples": STEPS, "device": device}
        result = sample(log_prob, init=x, mixture=mixture.tuned(Tuning(None, hmc(mixture))), **options)
        assert result.diagnostics["leaps_per_draw"] == 3 and result.diagnostics["graphed"] == (device == "cuda")
        return result.draws[:, -1]

    assert is_invariant(step)


def test_the_harness_rejects_a_trajectory_that_forgets_its_region():
    class Untilted(NoJumps):
        def _tilt(self, region, scale):
            return None

    assert not is_invariant(trajectories(gradient_move("Gaussians", kind=Untilted), draws=6))


def test_under_a_perfect_fit_a_trajectory_keeps_to_its_ellipse():
    x = torch.randn(100, 50)
    block = advanced(NoJumps(unit_mixture(50), torch.tensor([0.4]), 20), with_gradient(standard_normal), x)
    assert not block.rejections.any() and (block.x != x).all()


def test_a_cliff_is_a_divergence_and_a_wall_is_not():
    x = -torch.rand(200, 1)
    for beyond, diverges in [(-1e6, True), (-torch.inf, False)]:
        target = with_gradient(lambda x, beyond=beyond: torch.where(x[:, 0] < 0, standard_normal(x), beyond))
        block = advanced(NoJumps(unit_mixture(1), torch.tensor([0.4]), 3, True), target, x)
        assert (block.x < 0).all() and block.rejections.any() and block.diverged.any() == diverges


@pytest.mark.parametrize("name", MIXTURES)
def test_a_tick_and_the_other_jumps_have_no_host_read_and_static_shapes(name):
    mixture = MIXTURES[name]().to(torch.device("meta"))
    move = SplitHMC(mixture, hmc(mixture).step_sizes, 12)

    def target(x):
        return log_prob(x), -x

    with FakeTensorMode(allow_non_fake_inputs=True):
        points = GradientPoints(x := torch.empty(32, 2, device="meta"), *target(x))
        state = move.begin(points, None), torch.arange(32, device="meta"), blank_tape(move, target, 32, 2, None)[0]
        assert hmc_tick(state, move, target, 32, None)[0].origin.x.shape == (32, 2)
        if mixture.df is None:
            assert annealed_jump(move, target, points, 2, None, EAGER)[0].x.shape == (32, 2)
            assert warp(move, target, points, None)[0].x.shape == (32, 2)
        with pytest.raises(Exception, match="data-dependent|_local_scalar_dense|meta"):
            hmc_tick(state, move, lambda x: (log_prob(x) * bool(x.sum() > 0), -x), 32, None)


def test_divergences_are_counted_and_reach_arviz_and_the_verdict():
    def stiff_on_one_side(x):
        return standard_normal(x) - 1e12 * x[:, 0].clamp_min(0).square()

    mixture = unit_mixture(2)
    result = sample(
        stiff_on_one_side,
        2,
        mixture=mixture.tuned(Tuning(None, hmc(mixture))),
        num_chains=32,
        warmup_steps=2,
        num_samples=4,
    )
    flags = result.to_arviz().sample_stats["diverging"]
    assert flags.dtype == bool and int(flags.sum()) == result.diagnostics["divergences"] > 0
    assert not result.converged and any("diverged" in each for each in result.warnings)
    assert result.log_evidence_note.startswith("unreliable")
    with pytest.raises(rg.InputError, match="gradients=True needs a mixture"):
        sample(standard_normal, 2, mixture=mixture, sampler=rg.Sampler(gradients=True))
