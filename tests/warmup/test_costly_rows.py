"""A batched function gets fewer starts, chains and draws as its rows get dearer."""

import pytest
import torch

from tests.support import assert_weighs, sample, spheres
from torch_rgess.warmup import budget

TARGET = spheres([0.5, 0.3, 0.2], [[6.0, 0, 0], [-5.0, 4, 0], [0, -6.0, 5]], [1.0, 0.7, 0.3])


@pytest.fixture(autouse=True)
def few_elements_are_dear(monkeypatch):
    monkeypatch.setattr(budget, "CHEAP_ON_CPU", 1024)


def with_data(rows):
    zeros = torch.zeros(rows)
    return lambda x: TARGET.log_prob(x) + (x[:, :1] * zeros).sum(1)


def test_a_default_run_shrinks_with_the_cost_of_a_row_and_stays_right():
    cheap, dearer, dearest = results = [sample(with_data(rows), 3) for rows in (1, 3000, 10_000)]
    assert [len(each.draws) for each in results] == [1024, 256, 128]
    assert cheap.num_evaluations > dearer.num_evaluations > dearest.num_evaluations
    assert dearest.diagnostics["ess_bulk"] >= 2000
    for result in results:
        assert_weighs(result, TARGET)


def test_a_given_length_keeps_the_usual_chains():
    assert sample(with_data(10_000), 3, num_samples=4).draws.shape == (1024, 4, 3)
