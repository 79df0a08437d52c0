"""Parameters far from zero, such as dates."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rgess as rg
from tests.support import assert_moments, sample
from torch_rgess.support.precision import needs_double, resolved

DATE, GPS = 2459000.4321, 1126259462.4
QUICK = {"num_samples": 40, "exploration": 0.2}


@pytest.fixture(autouse=True)
def single_precision(seeded_double_precision):
    torch.set_default_dtype(torch.float32)


def gps_time(x):
    return dist.Normal(GPS, 1e-3).log_prob(x[:, 0])


def transit(y):
    pyro.sample("y", dist.Normal(pyro.sample("t", dist.Normal(DATE + 0.01, 0.01)), 0.01), obs=y)


@pytest.mark.parametrize(
    ("target", "options", "mean", "sd"),
    [
        (gps_time, {"bounds": [(GPS - 0.1, GPS + 0.1)]}, GPS, 1e-3),
        (gps_time, {"init": [[GPS + row / 1e3] for row in range(128)]}, GPS, 1e-3),
        (rg.PyroTarget(transit, torch.tensor(DATE - 0.01, dtype=torch.float64)), {}, DATE, 0.01 / 2**0.5),
        (rg.PyroTarget(lambda: pyro.sample("t", dist.Uniform(GPS - 1, GPS + 1))), {}, GPS, 3**-0.5),
    ],
)
def test_float64_is_used_where_bounds_starts_priors_or_data_call_for_it(target, options, mean, sd):
    result = sample(target, **options, **QUICK)
    assert_moments(result.draws - mean, 0.0, sd**2)
    (row,), text = result.summary().values(), str(result.summary())
    assert result.converged and row["r_hat"] < 1.05 and torch.get_default_dtype() == torch.float32
    assert float(text.splitlines()[1].split()[1]) == pytest.approx(row["mean"], abs=sd / 10, rel=0)
    assert float(text.split("at (")[1].split(")")[0]) == pytest.approx(row["mean"], abs=sd / 10, rel=0)


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (rg.PyroTarget(transit, torch.tensor(DATE)), {"dtype": torch.float32}, "float32 is too coarse for t"),
        (rg.PyroTarget(transit, torch.tensor(DATE, dtype=torch.float32)), {}, "holds 2459000.5 in float32"),
        (
            lambda x: dist.Normal(DATE, 1e-3).log_prob((x @ torch.ones(1, 1, dtype=torch.float32))[:, 0]),
            {"bounds": [(DATE - 1, DATE + 1)]},
            "float32 is too coarse",
        ),
    ],
)
def test_otherwise_the_verdict_says_so(target, options, message):
    result = sample(target, **options, **QUICK, stop=rg.Stop(evaluations=300_000))
    assert not result.converged and any(message in each for each in result.warnings)


def test_bounds_with_no_number_between_them_are_refused():
    with pytest.raises(rg.InputError, match=r"too coarse for bounds\[0\], \(1126259462.3"):
        sample(gps_time, bounds=[(GPS - 0.1, GPS + 0.1)], dtype=torch.float32)


def test_ordinary_magnitudes_stay_in_float32():
    for values in ([0, 1e6], [1000, 1001], [1.2e5, 9.9e5], [-torch.inf, 3.0], [1e-30, 2e-30], [1.0, 1.0]):
        assert not needs_double(torch.tensor(values, dtype=torch.float64))


@given(st.floats(-1e12, 1e12), st.floats(1e-4, 1e4))
def test_a_printed_value_resolves_its_spread(value, spread):
    assert abs(float(resolved(value, spread)) - value) <= spread / 10
