"""Arithmetic that a recording takes in another order."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Normal

from tests.seeds import torch_generator
from tests.tracing.test_tracing import with_gradient
from torch_rgess.targets.interceptors import FusedLogistic
from torch_rgess.tracing.program import program
from torch_rgess.tracing.recording import record
from torch_rgess.tracing.traced import Traced

N = 200
STEPS = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "rsub": lambda a, b: b - a,
    "mul": lambda a, b: a * b,
    "rmul": lambda a, b: b * a,
    "div": lambda a, b: a / (1 + b * b),
    "rdiv": lambda a, b: b / (1 + a * a),
    "neg": lambda a, b: -a,
    "square": lambda a, b: a**2,
    "tanh": lambda a, b: a.tanh(),
}
OPERANDS = ("number", "one", "zeros", "data", "latent", "predictor", "other way", "self", "pair")


def data(*shape, seed=0):
    return torch.randn(*shape, generator=torch_generator(seed), dtype=torch.float64)


def regrouped(function, x):
    """With no check, and so no falling back."""
    return program(record(function, x), 1, regroup=True)


@settings(max_examples=60)
@given(
    st.sampled_from(OPERANDS[3:7]),
    st.lists(st.tuples(st.sampled_from(list(STEPS)), st.sampled_from(OPERANDS)), min_size=1, max_size=6),
    st.booleans(),
)
def test_any_chain_of_arithmetic_on_data_keeps_its_value_and_gradient(first, steps, log_sum):
    design, y = data(N, 2), data(len(steps) + 1, N, seed=1)

    def function(row):
        def operand(kind, place, value):
            return {
                "number": lambda: 0.7,
                "one": lambda: 1,
                "zeros": lambda: torch.zeros(N),
                "data": lambda: y[place],
                "latent": lambda: row[place % 3],
                "predictor": lambda: design @ row[:2],
                "other way": lambda: row[1:] @ design.T,
                "self": lambda: value,
                "pair": lambda: row[:2, None],
            }[kind]()

        value = operand(first, 0, None) + row[2] * y[0]
        for place, (step, kind) in enumerate(steps, 1):
            value = STEPS[step](value, operand(kind, place, value))
        return (value.logsumexp(0) if log_sum else value).sum()

    both, x = with_gradient(function), data(7, 3, seed=2) / 2
    expected = both(x)
    torch.testing.assert_close(
        regrouped(both, x[:3]).run(x), expected, rtol=1e-7, atol=1e-9 * (1 + expected.abs().max())
    )


@pytest.mark.parametrize("known_errors", [False, True])
def test_a_linear_regression_costs_nothing_for_each_observation_and_loses_no_precision(known_errors):
    """The residuals are a billionth of the data, and two columns are equal: normal equations would give noise."""
    design = torch.cat([1e6 + data(2000, 1), data(2000, 1, seed=1).expand(-1, 2)], 1)
    y = design @ torch.tensor([1.0, 2, 3]) + 1e-3 * data(2000, seed=2)
    errors = 1 + data(2000, seed=3).abs()

    def function(row):
        scale = 1e-3 * (errors if known_errors else row[3].exp())
        return Normal(design @ row[:3], scale, validate_args=False).log_prob(y).sum()

    x = torch.tensor([1.0, 2, 3, 0]) + torch.tensor([1e-10, 1e-4, 1e-4, 0.1]) * data(9, 4)
    value, both = regrouped(torch.vmap(function), x), regrouped(with_gradient(function), x)
    assert max(value.width, both.width) < 20
    torch.testing.assert_close(value.run(x), torch.vmap(function)(x), rtol=0, atol=1e-2)


def test_data_with_gaps_are_not_folded():
    y = data(N).index_fill(0, torch.tensor([3]), torch.nan)
    function = torch.vmap(lambda row: ((y - row[0]) ** 2).nansum() + (row[1] / y.nan_to_num()).clamp(-1, 1).sum())
    torch.testing.assert_close(regrouped(function, data(3, 2)).run(data(5, 2)), function(data(5, 2)))


@pytest.mark.parametrize("size", [1, N])
def test_a_guard_against_the_log_of_zero_is_kept(size):
    ones = torch.ones(size, 2)
    function = torch.vmap(lambda row: (1 - ones @ row + 1e-30).log().sum() + 1 / (1 - 2 * row[0] + 1e-30).sum() * 1e-30)
    traced, edge = Traced(function), torch.full((2, 2), 0.5)
    traced(data(8, 2) / 10)
    assert traced.program is not None and function(edge).isfinite().all()
    torch.testing.assert_close(traced(edge), function(edge))


@pytest.mark.parametrize("terms", [2, 3, 9])
def test_a_log_sum_keeps_its_infinities(terms):
    function = torch.vmap(lambda row: (row[:, None] + torch.arange(40.0)).logsumexp(0).sum())
    x = 1000 * data(6, terms)
    x[0], x[1, 0], x[2, 0], x[3, 1] = -torch.inf, -torch.inf, torch.inf, torch.nan
    torch.testing.assert_close(regrouped(function, x[4:]).run(x), function(x), equal_nan=True)


@pytest.mark.parametrize("binary", [True, False])
def test_the_fused_logistic_is_a_bernoullis_density(binary):
    y, design = data(N).sigmoid(), 30 * data(N, 2, seed=1)
    y = y.round() if binary else y
    function = with_gradient(
        lambda row: (
            torch.distributions.Bernoulli(logits=row[2] + design @ row[:2], validate_args=False).log_prob(y).sum()
        )
    )
    with FusedLogistic():
        fused = regrouped(function, data(3, 3))
    torch.testing.assert_close(fused.run(data(5, 3)), function(data(5, 3)))
