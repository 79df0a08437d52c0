import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.multiprocessing.reductions import StorageWeakRef

import torch_rgess as rg
from tests.seeds import torch_generator
from torch_rgess.targets.density import Density
from torch_rgess.targets.measuring import measure
from torch_rgess.tracing import recording
from torch_rgess.tracing.traced import Traced

GROUPS, COUNTS = [2, 0, 0, -1, 1, 2], [0.0, 3, 1, 0, 7, 2]


def filled(row):
    out = row.new_zeros(3) + torch.tensor([1.0, 2, 3])
    out[1] = row[0] * row[2]
    out *= 2
    return out.square().sum()


def changes_its_own_constant(row):
    weights = torch.tensor([1.0, 2, 3])
    first = (weights + row).sum()
    weights += 1
    return first * (weights * row).sum()


FUNCTIONS = {
    "broadcast": lambda row: dist.Normal(row[0], row[1].exp(), validate_args=False).log_prob(torch.arange(3.0)).sum(),
    "indexed": lambda row: (row[torch.tensor(GROUPS)] * torch.arange(6)).sin().sum(),
    "indexed matrix": lambda row: row.outer(row.cos())[torch.tensor(GROUPS)].square().sum(),
    "xlogy": lambda row: torch.xlogy(torch.tensor(COUNTS), row[torch.tensor(GROUPS)]).sum(),
    "mixed dtypes": lambda row: (row[0].expand(4) * torch.full((4,), 1 / 3, dtype=torch.float32)).sum(),
    "matrices": lambda row: torch.linalg.cholesky(row.outer(row) + torch.eye(3)).logdet() + row.prod(),
    "filled": filled,
    "changed constant": changes_its_own_constant,
    "several results": lambda row: row.sort().values[0] * row.max(0).values + row.logsumexp(0),
}


def with_gradient(function):
    def both(x):
        x = x.detach().requires_grad_()
        values = torch.vmap(function)(x)
        return torch.cat([values.detach()[:, None], torch.autograd.grad(values.sum(), x)[0]], 1)

    return both


@pytest.mark.parametrize("large", [recording.LARGE, 0], ids=["results kept", "results released"])
@pytest.mark.parametrize("wrapper", [torch.vmap, with_gradient])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_recording_gives_what_the_function_does_for_any_number_of_rows(name, wrapper, large, monkeypatch):
    monkeypatch.setattr(recording, "LARGE", large)
    function = wrapper(FUNCTIONS[name])
    traced = Traced(function)
    traced(torch.rand(9, 3))
    assert traced.program is not None, traced.refusal

    @given(st.integers(1, 40), st.integers(0, 999))
    def agrees(count, seed):
        x = torch.randn(3, count, generator=torch_generator(seed)).T
        torch.testing.assert_close(traced(x), function(x), equal_nan=True)

    agrees()


def test_a_large_functions_intermediate_results_are_freed_while_it_is_recorded():
    data, seen, alive = torch.rand(recording.LARGE), [], []

    def function(x):
        x = x * data
        for _ in range(10):
            seen.append(StorageWeakRef((x := x.sin()).untyped_storage()))
        alive.append(sum(not each.expired() for each in seen))
        return x.sum(1)

    recording.record(function, torch.rand(5, 1))
    assert alive == [1, 1]


def test_further_inputs_are_not_frozen_and_results_are_the_callers_own():
    traced, x = Traced(lambda x, shift: (x - shift.exp()).sum(1)), torch.randn(5, 2)
    traced(x, torch.zeros(2)).zero_()
    assert traced.program is not None
    torch.testing.assert_close(traced(x, torch.ones(2)), (x - torch.e).sum(1))


@pytest.mark.parametrize("fault", ["branch", "mask", "random", "state", "rows", "outside torch"])
def test_what_a_recording_would_freeze_is_called_as_it_is(fault):
    counter = torch.zeros(())
    function = {
        "branch": lambda x: x[:, 0] if x.sum() > 0 else x[:, 1],
        "mask": lambda x: x[:, 0] + x[x > -9].sum(),
        "random": lambda x: x[:, 0] + 0 * torch.rand(()),
        "state": lambda x: x[:, 0] + 0 * counter.add_(1),
        "rows": lambda x: x[:, 0] / len(x) ** 0.5,
        "outside torch": lambda x: torch.tensor([sum(row) for row in x.tolist()]),
    }[fault]
    traced, x = Traced(function), torch.rand(8, 2)
    traced(x)
    assert traced.program is None and torch.equal(traced(-x[:5]), function(-x[:5]))


def test_a_pyro_model_is_run_a_few_times_only():
    calls, y = [], torch.tensor([0.0, 1, 1, 0, 1])

    def model():
        calls.append(1)
        weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
        with pyro.plate("rows", 5):
            kind = pyro.sample("kind", dist.Bernoulli(weight))
            pyro.sample("y", dist.Bernoulli(logits=3 * kind - weight), obs=y)

    target = rg.PyroTarget(model).bind_model(None, None)
    density, z = Density(target), 30 * torch.randn(50, 1)
    measure(density, z.tanh())
    density(z), calls.clear()
    values, (same, slopes) = density(z), density.value_and_gradient(z)
    assert not calls
    expected = target.log_prob(z.requires_grad_())
    torch.testing.assert_close((values, same, slopes), (expected, expected, *torch.autograd.grad(expected.sum(), z)))


def test_reporting_the_draws_does_not_run_a_models_likelihood():
    reached = []

    def model():
        sd = pyro.sample("sd", dist.HalfNormal(1.0))
        with pyro.plate("rows", 3):
            pyro.deterministic("variance", sd**2)
            reached.append(1)
            pyro.sample("y", dist.Normal(0.0, sd), obs=torch.ones(3))

    target, z = rg.PyroTarget(model).bind_model(None, None), torch.randn(5, 1)
    reached.clear()
    x = target.constrain(z)
    torch.testing.assert_close((x, target.derive(x)["variance"].reshape(5, -1)[:, :1]), (z.exp(), z.exp() ** 2))
    assert not reached and target.log_prob(z).isfinite().all() and reached
