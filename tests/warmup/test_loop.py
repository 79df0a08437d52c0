"""The one loop of adaptation: its choice of method, and the values that its steps hand on."""

import json
import math
import shutil
import string
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rgess as rg
from tests.seeds import torch_generator
from tests.support import assert_evidence, assert_moments, sample, spheres, unit_mixture
from torch_rgess.findings import Caution, Doubt
from torch_rgess.mixtures.grouping import DIP, group_points
from torch_rgess.targets.coordinates import Coordinates
from torch_rgess.targets.density import Density
from torch_rgess.transforms.transform import IDENTITY
from torch_rgess.warmup.adaptation import next_method
from torch_rgess.warmup.adaptation.history import History
from torch_rgess.warmup.population import Population
from torch_rgess.warmup.weigh import truncated


def gumbel(x):
    return -(x + (-x).exp()).sum(1)


def methods(result):
    """Of adaptation's rounds, by what each measured."""
    rounds = [entry for entry in result.history if entry["stage"] == "adapt"]
    return ["hmc" if "step" in each else "slice" if "rejections_per_draw" in each else "importance" for each in rounds]


def test_hmc_is_tried_where_jumps_are_poor_in_few_dimensions():
    result = sample(gumbel, 24, sampler=rg.Sampler(family="gaussian", components=1), exploration=0.1)
    assert methods(result)[0] == "slice" and methods(result)[-1] == "hmc" and result.diagnostics["leaps_per_draw"] > 0
    assert_moments(result.draws.flatten(1), 0.5772157, math.pi**2 / 6)
    assert_evidence(result, 0.0)


def test_a_trial_of_hmc_that_fails_leaves_the_slice_steps_answer(monkeypatch):
    options = {"sampler": rg.Sampler(family="gaussian", components=1), "exploration": 0.1, "num_samples": 8}
    monkeypatch.setattr(next_method, "TOLERATED_DIVERGENCES", -1)
    result = sample(gumbel, 24, **options)
    assert "hmc" in methods(result) and result.diagnostics["leaps_per_draw"] == 0 and result.mixture.tuning.hmc is None


def test_few_calls_run_no_chains_unless_importance_draws_fail():
    options = {"sampler": rg.Sampler(thrifty=True, gradients=False, components=1), "num_samples": 8}
    assert set(methods(sample(gumbel, 2, **options))) == {"importance"}
    skewed = methods(sample(lambda x: -(x + (-8 * x).exp()).sum(1), 14, **options))
    assert skewed[0] == "importance" and skewed[-1] == "slice"


def test_other_coordinates_leave_the_density_and_its_target_as_they_were():
    def model():
        sd = pyro.sample("sd", dist.HalfNormal(1.0))
        pyro.sample("effect", dist.Normal(0.0, sd).expand([2]).to_event(1))

    target = rg.PyroTarget(model).bind_model(None, None).without(frozenset())
    density, z = Density(target), torch.randn(8, 3)
    before, centred = density(z), density.under(Coordinates(centring=torch.tensor([[0.0] * 3] * 3 + [[1.0] * 3])))
    # Non-centred, the effects are standard normals whatever their sd.
    assert torch.allclose(centred(z) - centred(z * torch.tensor([1.0, 0.0, 0.0])), -z[:, 1:].square().sum(1) / 2)
    assert density(z).equal(before) and target.centring is None and density.rows == centred.rows == 32


@given(st.lists(st.tuples(st.floats(0.3, 3), st.integers(1, 40)), min_size=1, max_size=4))
def test_the_history_weighs_every_draw_under_all_proposals(rounds):
    history, generator = History.empty(torch.zeros(1, 2), IDENTITY), torch_generator()
    for sd, count in rounds:
        x = unit_mixture(2, sd).sample(count, generator)
        history = history.plus(unit_mixture(2, sd), x, -x.square().sum(1))
    density = sum(count * torch.distributions.Normal(0, sd).log_prob(history.x).sum(1).exp() for sd, count in rounds)
    assert torch.allclose(history.log_g, (density / len(history)).log())


@given(st.lists(st.floats(-30, 30), min_size=1, max_size=200))
def test_truncated_weights_keep_their_order_and_a_mean_of_one(log_weights):
    weights = truncated(torch.tensor(log_weights).sort().values.exp())
    assert weights.mean() == pytest.approx(1) and (weights.diff() >= 0).all()


def test_points_are_grouped_by_the_dips_between_them():
    target = spheres([0.2, 0.3, 0.5], [[0.0], [9.0], [20.0]], [1.0] * 3)
    x = torch.tensor([[0.0], [9.5], [-1.0], [20.0], [8.0]])
    assert group_points(target.log_prob, x, target.log_prob(x), 3, DIP).tolist() == [0, 1, 0, 3, 1]
    assert group_points(target.log_prob, x, target.log_prob(x), 2, DIP).tolist() == [0, 1, 0, -1, 1]


@pytest.mark.parametrize("kind", [*Doubt, *Caution], ids=lambda kind: kind.name)
def test_a_warning_is_kept_once_by_its_kind(kind):
    names = [name for _, name, _, _ in string.Formatter().parse(kind.value) if name]
    first, second = (kind(**dict.fromkeys(names, value)) for value in (1, 2))
    population = Population(torch.zeros(1, 1), torch.zeros(1), Coordinates()).noting(first).noting(second)
    assert population.findings == [first] and first.doubt == isinstance(kind, Doubt)
    assert not population.without(kind).findings


def test_a_released_summary_says_once_that_its_run_is_unfinished(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "runs" / "format_2" / "float32", tmp_path / "run")
    status = tmp_path / "run" / "status.json"
    status.write_text(json.dumps({**json.loads(status.read_text()), "status": "running"}))
    for folder in (tmp_path / "run", Path(__file__).parents[1] / "runs" / "format_2" / "warming_up"):
        assert sum("unfinished" in each for each in rg.load(folder).warnings) == 1
