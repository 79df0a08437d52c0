"""The steps of a Python loop, run as one."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.tracing.test_regrouping import data, regrouped
from tests.tracing.test_tracing import with_gradient
from torch_rgess.tracing.loops import WIDEST

STEPS = {  # each takes and gives two numbers
    "shift": lambda value, row, y, state: value - y,
    "scale": lambda value, row, y, state: value * row[2] + y[0],
    "bend": lambda value, row, y, state: value.tanh(),
    "carry": lambda value, row, y, state: value + state.sin(),
    "mix": lambda value, row, y, state: (value[:, None] + row.view(2, 2)).logsumexp(0),
    "pick": lambda value, row, y, state: value[1] * y,
    "total": lambda value, row, y, state: value.sum(-1, keepdim=True).expand(2),
    "share": lambda value, row, y, state: value.log_softmax(-1),
    "choose": lambda value, row, y, state: value.where(value > y, row[3]),
    "in place": lambda value, row, y, state: value.clone().mul_(y).add_(row[0]),
    "single": lambda value, row, y, state: (y.float() * y[0]).double() + value,
}


class Counted(TorchDispatchMode):
    calls = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.calls += 1
        return op(*args, **(kwargs or {}))


def calls(function, x):
    with Counted() as counted:
        function(x)
    return counted.calls


def agreeing(function):
    """The programs of the value and of the gradient, having compared each with the function."""
    programs = []
    for batched in (torch.vmap(function), with_gradient(function)):
        programs.append(regrouped(batched, data(3, 4)))
        for x in (data(1, 4, seed=1), data(7, 4, seed=2)):
            torch.testing.assert_close(programs[-1].run(x), batched(x), rtol=1e-8, atol=1e-8)
    return programs


@settings(max_examples=15)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=1, max_size=4), st.integers(6, 14), st.integers(1, 3))
def test_any_loop_keeps_its_value_and_gradient(steps, length, stride):
    readings = data(length, 2)

    def function(row):
        state, totals = row[2:], [row[0]] * stride
        for place, y in enumerate(readings):
            value = row[:2] + y
            for step in steps:
                value = STEPS[step](value, row, y, state)
            state, totals[place % stride] = value, totals[place % stride] + value.cos().sum()
        return torch.stack(totals).sin().sum() + state.sum()

    agreeing(function)


@given(st.lists(st.tuples(st.sampled_from([1, -1]), st.booleans()), min_size=6, max_size=20))
def test_a_running_sum_keeps_the_sign_of_each_term(turns):
    readings = data(len(turns))

    def function(row):
        total = row[1]
        for y, (sign, swapped) in zip(readings, turns, strict=True):
            left, right = [total, (row[0] * y).sin()][:: -1 if swapped else 1]
            total = left + right if sign > 0 else left - right
        return total

    x = data(5, 4)
    torch.testing.assert_close(regrouped(torch.vmap(function), x).run(x), torch.vmap(function)(x))


def observations(length):
    pairs = data(length, 2)

    def function(row):
        total = 0.0
        for x, y in pairs:
            total = total - ((y - (row[0] * x).sin()) / row[1].exp()) ** 2
        return total

    return function


def test_a_loop_over_observations_takes_no_more_calls_for_more_of_them():
    short, long = ([calls(each.run, data(5, 4)) for each in agreeing(observations(length))] for length in (12, 48))
    assert short == long


def test_a_stack_stays_narrow_however_long_the_loop():
    groups = data(40, WIDEST // 8)
    programs = agreeing(lambda row: sum((row[0] * y).sin().sum() for y in groups))
    assert [each.width for each in programs] == [WIDEST, WIDEST]


def test_a_recursion_pays_at_each_step_only_for_what_it_carries():
    def recursion(readings):
        def function(row):
            state = row[0]
            for y in readings:
                state = state.sin() + (row[1] * y).cos().exp().tanh()
            return state

        return calls(agreeing(function)[0].run, data(5, 4))

    assert recursion(data(40)) - recursion(data(20)) == 2 * 20


def test_two_loops_that_each_wait_for_the_other_still_run():
    """Each part is longer than operations are compared, so its end is of one kind wherever it stands."""
    readings = data(2, 8)

    def one(value):
        return value.sin().cos().tanh().exp().atan()

    def other(value):
        return value.sigmoid().log1p().sinh().erf().cosh()

    def function(row):
        return sum(one(other(row[0] * x)) * other(one(row[1] * y)) for x, y in readings.T)

    agreeing(function)


@pytest.mark.parametrize("length", [8, 40])
def test_a_sum_under_a_log_is_taken_in_its_own_order(length):
    """The terms cancel to nothing unless the tiny one comes last."""
    terms = torch.tensor([*[1.0, -1.0] * (length // 2), 1e-30])

    def function(row):
        total = 0 * row[1]
        for term in terms:
            total = total + (term * row[0]).sin()
        return total.abs().log()

    x = data(5, 4)
    torch.testing.assert_close(regrouped(torch.vmap(function), x).run(x), torch.vmap(function)(x))
