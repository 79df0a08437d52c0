"""Sums over observations in groups, which a recording takes once for each group."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal, Poisson

from tests.seeds import torch_generator
from tests.tracing.test_regrouping import STEPS, data, regrouped
from tests.tracing.test_tracing import with_gradient

N, GROUPS = 400, 6
OPERANDS = ("intercepts", "slopes", "crossed", "predictor", "data", "latent", "number", "self", "pair")


def groups(size=N, seed=0, empty=False):
    """The last group has one observation, and is counted from the end. The first may have none."""
    index = torch.randint(int(empty), GROUPS - 1, (size,), generator=torch_generator(seed))
    return index.index_fill(0, torch.tensor([7]), -1)


@settings(max_examples=100)
@given(st.lists(st.tuples(st.sampled_from(list(STEPS)), st.sampled_from(OPERANDS)), max_size=6), st.booleans())
def test_any_chain_of_arithmetic_on_effects_keeps_its_value_and_gradient(steps, empty):
    group, other, design, y = groups(empty=empty), groups(seed=1), data(N, 2), data(len(steps) + 1, N, seed=1)

    def function(row):
        value = row[:GROUPS][group]
        for place, (step, kind) in enumerate(steps, 1):
            operand = {
                "intercepts": row[:GROUPS].cos()[group],
                "slopes": row[-GROUPS:][group] * y[0],
                "crossed": row[-GROUPS:][other],
                "predictor": design @ row[:2],
                "data": y[place],
                "latent": row[place],
                "number": 0.7,
                "self": value,
                "pair": row[:2, None],
            }[kind]
            value = STEPS[step](value, operand)
        return value.sum()

    both, x = with_gradient(function), data(7, 2 * GROUPS, seed=2) / 2
    expected = both(x)
    tolerance = 1e-9 * (1 + expected.abs().max())
    torch.testing.assert_close(regrouped(both, x[:3]).run(x), expected, rtol=1e-7, atol=tolerance)


@pytest.mark.parametrize("slopes", [False, True])
@pytest.mark.parametrize("known_errors", [False, True])
def test_a_multilevel_regression_costs_nothing_for_each_observation_and_loses_no_precision(slopes, known_errors):
    """The residuals are a billionth of the data, and one predictor is constant within each group."""
    group, errors = groups(2000, empty=True), 1 + data(2000, seed=3).abs()
    design = torch.stack([data(2000), data(GROUPS, seed=1)[group]], 1)
    truth = torch.cat([1e6 + data(GROUPS, seed=4), data(GROUPS + 2, seed=5), torch.zeros(1)])

    def mean(row):
        return row[:GROUPS][group] + design @ row[-3:-1] + (row[GROUPS:-3][group] * design[:, 0] if slopes else 0)

    y = mean(truth) + 1e-3 * data(2000, seed=2)

    def function(row):
        scale = 1e-3 * (errors if known_errors else row[-1].exp())
        return Normal(mean(row), scale, validate_args=False).log_prob(y).sum()

    x = truth + 1e-4 * data(9, len(truth))
    both = regrouped(with_gradient(function), x)
    assert both.width < 100
    got, expected = both.run(x), with_gradient(function)(x)
    torch.testing.assert_close(got[:, 0], expected[:, 0], rtol=0, atol=1e-2)
    torch.testing.assert_close(got[:, 1:], expected[:, 1:], rtol=0, atol=1e-4 * expected.abs().max())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_counts_in_groups_cost_nothing_for_each_observation_and_keep_their_infinities(dtype):
    """Group 0 has no observation, and group 1 no count above 0."""
    group = groups(empty=True)
    counts = (data(N).abs().round() * (group != 1)).to(dtype)

    def function(row):
        return Poisson((row[-1] + row[:GROUPS][group]).exp(), validate_args=False).log_prob(counts).sum()

    x = data(6, GROUPS + 1).to(dtype)
    value, both = regrouped(torch.vmap(function), x), regrouped(with_gradient(function), x)
    assert max(value.width, both.width) < 20
    torch.testing.assert_close(both.run(x), with_gradient(function)(x), rtol=1e-4, atol=1e-3)
    x[0, 0], x[1, 0], x[2, 1], x[3, 2], x[4, 2] = torch.inf, torch.nan, -1e4, -1e4, torch.nan
    expected = torch.vmap(function)(x)
    assert expected.isfinite().tolist() == [True, True, True, False, False, True]
    torch.testing.assert_close(value.run(x), expected, equal_nan=True, rtol=1e-4, atol=1e-3)
