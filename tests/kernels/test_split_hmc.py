import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_rgess as rg
from tests.kernels.invariance import FUNNEL, STEPS, is_invariant, log_prob, poor_mixture
from tests.seeds import torch_generator
from tests.support import needs_cuda, sample, standard_normal, unit_mixture
from torch_rgess.kernels.leapfrog import GradientPoints
from torch_rgess.kernels.split_hmc import SplitHMC
from torch_rgess.mixtures.low_rank import LowRank
from torch_rgess.mixtures.tuning import HMCSettings, Tuning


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


def trajectories(move, target=None):
    """Without the jumps, which would soon hide a fault."""
    target = target or with_gradient(log_prob)

    def step(x):
        places, generator = GradientPoints(x, *target(x)), torch_generator()
        for _ in range(STEPS):
            places = move.trajectory(target, places, generator).points
        return places.x

    return step


@pytest.mark.parametrize("name", MIXTURES)
def test_trajectories_are_invariant(name):
    mixture = MIXTURES[name]()
    assert is_invariant(trajectories(SplitHMC(mixture, hmc(mixture))))


@pytest.mark.parametrize("name", MIXTURES)
def test_trajectories_are_invariant_on_a_funnel_where_some_diverge(name):
    mixture, target, x = MIXTURES[name](), with_gradient(FUNNEL.log_prob), FUNNEL.draws()
    move = SplitHMC(mixture, hmc(mixture))
    assert move.trajectory(target, GradientPoints(x, *target(x)), torch_generator()).diverged.double().mean() > 0.01
    assert is_invariant(trajectories(move, target), FUNNEL)


def test_a_wrong_gradient_costs_only_speed():
    mixture = poor_mixture()
    assert is_invariant(trajectories(SplitHMC(mixture, hmc(mixture)), lambda x: (log_prob(x), 0.3 - x)))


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
    class Untilted(SplitHMC):
        def _tilt(self, region, scale):
            return None

    mixture = poor_mixture()
    assert not is_invariant(trajectories(Untilted(mixture, hmc(mixture))))


def test_under_a_perfect_fit_a_trajectory_keeps_to_its_ellipse():
    mixture, x, target = unit_mixture(50), torch.randn(100, 50), with_gradient(standard_normal)
    trajectory = SplitHMC(mixture, hmc(mixture, 20)).trajectory(
        target, GradientPoints(x, *target(x)), torch_generator()
    )
    assert (trajectory.acceptance > 1 - 1e-9).all() and (trajectory.points.x != x).all()


def test_a_cliff_is_a_divergence_and_a_wall_is_not():
    mixture, x = unit_mixture(1), -torch.rand(500, 1)
    for beyond, diverges in [(-1e6, True), (-torch.inf, False)]:
        target = with_gradient(lambda x, beyond=beyond: torch.where(x[:, 0] < 0, standard_normal(x), beyond))
        trajectory = SplitHMC(mixture, hmc(mixture)).trajectory(
            target, GradientPoints(x, *target(x)), torch_generator()
        )
        assert (
            (trajectory.points.x < 0).all() and not trajectory.accepted.all() and trajectory.diverged.any() == diverges
        )


@pytest.mark.parametrize("name", MIXTURES)
def test_a_draw_has_no_host_read_and_static_shapes(name):
    mixture = MIXTURES[name]().to(torch.device("meta"))
    move = SplitHMC(mixture, hmc(mixture))
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(32, 2, device="meta")
        places = GradientPoints(x, log_prob(x), -x)
        assert move.draw(lambda x: (log_prob(x), -x), places, places, places.log_p, None)[0].points.x.shape == (32, 2)
        with pytest.raises(Exception, match="data-dependent|_local_scalar_dense|meta"):
            move.draw(lambda x: (log_prob(x) * bool(x.sum() > 0), -x), places, places, places.log_p, None)


def test_divergences_are_counted_and_reach_arviz_and_the_verdict():
    def stiff_on_one_side(x):
        return standard_normal(x) - 1e6 * x[:, 0].clamp_min(0).square()

    mixture = unit_mixture(2)
    result = sample(stiff_on_one_side, 2, mixture=mixture.tuned(Tuning(None, hmc(mixture))), num_samples=20)
    flags = result.to_arviz().sample_stats["diverging"]
    assert flags.dtype == bool and int(flags.sum()) == result.diagnostics["divergences"] > 0
    assert not result.converged and any("diverged" in each for each in result.warnings)
    assert result.log_evidence_note.startswith("unreliable")
    with pytest.raises(rg.InputError, match="gradients=True needs a mixture"):
        sample(standard_normal, 2, mixture=mixture, sampler=rg.Sampler(gradients=True))
