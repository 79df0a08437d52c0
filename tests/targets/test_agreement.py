"""A shortcut that disagrees with the plain reference is dropped, and one that agrees is kept."""

import itertools
import json
import math
import shutil
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import torch_rgess as rg
from tests.runs.format_2_runs import two_modes
from tests.support import Z, assert_evidence, assert_mean, assert_moments, sample, standard_normal
from torch_rgess.engine.driver import Driver
from torch_rgess.support.precision import promoted
from torch_rgess.tracing import traced

QUICK = {"num_chains": 256, "num_samples": 40, "exploration": 0.2}


@pytest.fixture(autouse=True)
def single_precision(seeded_double_precision):
    torch.set_default_dtype(torch.float32)


def fitted(model, *args, **options):
    result = sample(rg.PyroTarget(model, *args), **{**QUICK, **options})
    assert result.converged, result.warnings
    return result, result.get_samples(True, discrete=True)


def dropped(result):
    return set(result.diagnostics["dropped_shortcuts"])


def test_promotion_covers_data_constants_modules_and_buffers():
    layer, buffer, count = torch.nn.Linear(2, 1, bias=False), torch.zeros(2), torch.tensor(12e6)
    with promoted():
        buffer[0] = 1 + 1e-12
        values = [(count + 1).lgamma(), layer(buffer)[0], buffer[0].float(), torch.tensor(0.1, dtype=torch.float32)]
    truths = [math.lgamma(12e6 + 1), layer.weight[0, 0].item() * (1 + 1e-12), 1 + 1e-12, 0.1]
    assert [each.item() for each in values] == pytest.approx(truths, rel=1e-15)
    assert torch.get_default_dtype() == layer.weight.dtype == torch.float32 and not buffer.any()


def millions():
    p = pyro.sample("p", dist.Beta(1.0, 1.0))
    pyro.deterministic("odds", p / (1 - p))
    pyro.sample("k", dist.Binomial(3_000_000, p), obs=torch.tensor(700.0))


def test_large_counts_get_float64_and_their_draws_stay_float32():
    result, samples = fitted(millions)
    assert_evidence(result, -math.log(3_000_001))
    assert dropped(result) == {"float32"} and {each.dtype for each in samples.values()} == {torch.float32}


def test_so_does_a_function_with_float32_matrices_and_its_calls_are_all_counted():
    def log_prob(x):
        rows.append(len(x))
        return ((x @ torch.eye(2) + 3000) ** 2 / -2 + 3000 * x).sum(1)

    rows = []
    result = sample(log_prob, 2, **QUICK)
    assert_moments(result.draws, 0.0, 1.0)
    assert result.converged and dropped(result) == {"float32"} and result.draws.dtype == torch.float32
    assert sum(rows) == result.num_evaluations


def test_an_ordinary_target_keeps_every_shortcut():
    def model():
        mean, sd = pyro.sample("mean", dist.Normal(0.0, 3.0)), pyro.sample("sd", dist.HalfNormal(1.0))
        with pyro.plate("rows", 20):
            pyro.sample("y", dist.Normal(mean + pyro.sample("own", dist.Bernoulli(0.3)), sd), obs=y)

    y = torch.randn(20)
    assert not dropped(fitted(model)[0]) and not dropped(sample(standard_normal, 3, **QUICK))


@pytest.mark.parametrize(("fault", "lost"), [("rewrites", {"rewrites"}), ("recording", {"recording"})])
def test_a_faulty_recording_is_dropped_and_no_more(monkeypatch, fault, lost):
    def faulty(recording, inputs, regroup):
        built = program(recording, inputs, regroup)
        wrong = regroup or fault == "recording"
        return built._replace(run=lambda z: built.run(z) + (0.03 if wrong else 0.0))

    program = traced.program
    monkeypatch.setattr(traced, "program", faulty)
    result, _ = fitted(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))
    assert_evidence(result, 0.0)
    assert dropped(result) == lost


@pytest.mark.parametrize("count", [2, 5])
def test_discrete_sites_that_are_used_outside_their_plate_are_summed_as_rows(count):
    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("predictors", count):
            on = pyro.sample("on", dist.Bernoulli(0.5)) * torch.ones(count)
        with pyro.plate("rows", 8):
            pyro.sample("y", dist.Normal(slope * (on @ x.T).squeeze(-2 if on.dim() > 1 else 0), 1.0), obs=y)

    x = torch.randn(8, count)
    y, subsets = x[:, 0] + torch.randn(8), torch.tensor(list(itertools.product((0.0, 1.0), repeat=count)))
    sums = (subsets @ x.T).double()
    each = dist.MultivariateNormal(0 * sums, sums[:, None] * sums[..., None] + torch.eye(8)).log_prob(y)
    result, samples = fitted(model)
    assert_mean(samples["on"], each.softmax(0) @ subsets.double())
    assert_evidence(result, float(each.logsumexp(0)) - count * math.log(2))


def test_with_too_many_states_for_that_the_model_is_refused_with_the_way_to_write_it():
    def model():
        with pyro.plate("predictors", 13):
            terms = pyro.sample("on", dist.Bernoulli(0.5)) * pyro.sample("slopes", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.Normal(terms @ x, 1.0), obs=torch.ones(6))

    x = torch.randn(13, 6)
    with pytest.raises(rg.InputError, match="'on' cannot be summed out: .*outside its plate.*4,096.*within its own"):
        fitted(model)


def test_a_deterministic_site_of_a_middle_state_is_drawn_with_it():
    def model():
        k = pyro.sample("k", dist.Categorical(torch.ones(5)))
        pyro.deterministic("twice", 2 * pyro.sample("x", dist.Normal(0.0, 1.0)))
        pyro.deterministic("is_three", (k == 3).float())

    result, samples = fitted(model)
    assert_mean(samples["is_three"], 0.2)
    assert set(result.get_samples()) == {"x", "twice"}


@pytest.mark.parametrize("error", [torch.linalg.LinAlgError, ValueError])
def test_a_models_own_except_block_runs(error):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        try:
            sd = (
                dist.Normal(0.0, x + 1).scale
                if error is ValueError
                else torch.linalg.cholesky((x + 1).view(1, 1)).sum()
            )
        except error:
            sd = torch.tensor(1.0)
        pyro.factor("none", torch.where(x < -1, sd.log(), 0.0))

    with pytest.warns(rg.SamplingWarning, match="one chain at a time.*catches an exception"):
        result, samples = fitted(model, num_chains=32, num_samples=60)
    assert_mean(samples["x"] < -1, stats.norm.cdf(-1))


def test_a_negative_scale_has_no_density_in_a_multilevel_model():
    def model():
        sd = pyro.sample("sd", dist.Normal(0.5, 1.0))
        pyro.sample("effects", dist.Normal(torch.zeros(3), sd).to_event(1))

    result, samples = fitted(model, num_samples=100)
    assert_mean(samples["sd"], stats.truncnorm(-0.5, math.inf, 0.5).mean())


def test_a_transformed_prior_keeps_to_its_support():
    shifted = dist.TransformedDistribution(dist.Exponential(1.0), dist.transforms.AffineTransform(2.0, 1.0))
    assert_moments(sample(lambda x: 0 * x[:, 0], prior=[shifted], **QUICK).draws, 3.0, 1.0)
    assert_moments(sample(rg.PyroTarget(lambda: pyro.sample("x", shifted)), **QUICK).draws, 3.0, 1.0)


@pytest.mark.parametrize(
    ("prior", "mean"),
    [
        (dist.Beta(2.0, 0.05), 2 / 2.05),
        (dist.Dirichlet(torch.tensor([1.0, 0.5, 0.08])), [1 / 1.58, 0.5 / 1.58, 0.08 / 1.58]),
        (dist.Gamma(0.03, 0.5), 0.06),
    ],
)
def test_a_known_prior_keeps_the_mass_that_is_piled_against_its_bound(prior, mean):
    result, samples = fitted(lambda: pyro.sample("x", prior), num_samples=100)
    assert_mean(samples["x"], mean)
    assert_evidence(result, 0.0)


@pytest.mark.parametrize(("power", "sound"), [(0.08, False), (0.3, True)])
def test_under_bounds_what_float64_cannot_reach_is_estimated(power, sound):
    result = sample(lambda x: (power - 1) * (1 - x[:, 0]).log(), bounds=[(0, 1)], num_samples=40)
    assert result.converged == sound and result.draws.max() < 1
    if sound:
        assert_evidence(result, -math.log(power))
    else:
        (doubt,) = [each for each in result.warnings if "nearer to a bound of x[0]" in each]
        assert 0.5 < float(doubt.split()[1].rstrip("%")) / 100 / 2 ** (-53 * power) < 2


@pytest.mark.parametrize("wrap", [lambda f: f, lambda f: rg.NumpyTarget(f, vectorize=True)])
def test_rows_that_depend_on_each_other_only_where_the_mass_is_are_refused(wrap):
    with pytest.raises(rg.InputError, match="that row alone"):
        sample(wrap(lambda x: -(x[:, 0] ** 2 + (x[:, 1] / 0.01) ** 2 + (x[:, 0] ** 2).mean()) / 2), 2, **QUICK)


def test_without_warm_up_a_disagreement_is_a_doubt():
    start = dist.Beta(701.0, 2999301.0).sample([256, 1])
    result = sample(rg.PyroTarget(millions), init=start, warmup_steps=0, num_samples=20)
    assert not result.converged and any("from a plain evaluation" in each for each in result.warnings)


@pytest.mark.parametrize("step", [1, 3, 1000])
def test_a_run_that_stepped_down_resumes_to_the_same_draws(tmp_path, monkeypatch, step):
    def until(driver, made):
        if len(steps) == step or driver.state.draws:
            raise KeyboardInterrupt
        steps.append(made)
        return plain(driver, made)

    def run(folder):
        output = rg.Output(folder=folder, resume="auto", tensorboard=False)
        return sample(rg.PyroTarget(millions), **{**QUICK, "num_samples": 140}, output=output)

    steps, plain = [], Driver._publish
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "_publish", until)
        run(tmp_path)
    resumed, unbroken = run(tmp_path), run(tmp_path / "unbroken")
    assert resumed.draws.equal(unbroken.draws) and resumed.num_evaluations == unbroken.num_evaluations
    assert json.loads((tmp_path / "run.json").read_text())["dropped"] == ["float32"]


def test_an_older_run_of_a_density_that_is_now_corrected_opens_but_does_not_go_on(tmp_path):
    """In float32 this function is the one that the run sampled, and in float64 it is not."""

    def same_in_float32(x):
        return two_modes(x) + ((x[:, 1] + 1e12) - 1e12)

    shutil.copytree(Path(__file__).parents[1] / "runs" / "format_2" / "float32", folder := tmp_path / "run")
    with pytest.raises(rg.InputError, match="this release corrects that"):
        rg.sample(same_in_float32, 2, output=rg.Output(folder=folder, resume=True), progress=False)
    assert rg.load(folder).draws.shape[1] == 24


def test_a_gradient_that_is_always_nan_is_named():
    def model():
        pyro.sample("a", dist.Normal(0.0, 1.0))
        pyro.factor("none", (pyro.sample("b", dist.Normal(0.0, 1.0)) * 0) ** 0.5)

    assert "gradient is NaN in b " in fitted(model)[0].warnings[0]


def test_a_model_with_no_latent_site_is_told_so():
    def model():
        pyro.sample("y", dist.Normal(0.0, 1.0), obs=torch.ones(()))

    params, potential, *_ = pyro.infer.mcmc.util.initialize_model(model)
    for kernel, start in ((rg.RGESS(model), None), (rg.RGESS(potential_fn=potential), params)):
        with pytest.raises(rg.InputError, match="no continuous latent site"):
            pyro.infer.MCMC(kernel, num_samples=5, initial_params=start, disable_progbar=True).run()


def batched(function):
    return rg.NumpyTarget(function, vectorize=True)


def test_a_number_among_the_priors_fixes_a_parameter_and_takes_no_coordinate():
    prior = {"held": 0.25, "phase": stats.uniform(0, 2 * math.pi), "also": 3, "a": stats.norm()}
    target = batched(lambda x: 4 * np.cos(x[:, 1] - x[:, 0]) - (x[:, 3] - x[:, 2]) ** 2 / 2)
    result = sample(target, prior=prior, periodic=[1], **QUICK)
    samples = result.get_samples(True)
    assert (samples["held"] == 0.25).all() and result.mixture.dim == 2 and result.converged and result.plot().axes
    assert_moments(samples["a"], 1.5, 0.5)
    assert_mean((samples["phase"] - 0.25).sin(), 0.0)
    assert_evidence(result, math.log(np.i0(4) / 2**0.5) - 9 / 4)


@pytest.mark.parametrize("init", [None, [[1.0, 0.0]] * 256])
def test_a_discrete_prior(init):
    result = sample(
        batched(lambda x: -((4 - x.sum(1)) ** 2) / 2), prior=[stats.poisson(1.5), stats.norm()], init=init, **QUICK
    )
    weights = stats.poisson(1.5).pmf(counts := np.arange(30)) * stats.norm.pdf(4, counts, 2**0.5)
    assert_mean(result.draws[..., :1] == torch.arange(5), weights[:5] / weights.sum())
    assert_evidence(result, math.log(weights.sum() * math.sqrt(2 * math.pi)))
    assert result.converged


def test_a_transform_that_sorts_rounds_fixes_and_wraps():
    def transform(u):
        return [*np.sort(u[:3]), np.floor(3 * u[3]), 0.5, 2 * np.pi * (u[5] % 1)]

    result = sample(batched(lambda x: 2 * np.cos(x[:, 5])), 6, prior=transform, periodic=[5], **QUICK)
    assert_mean(
        result.draws[..., :5] + torch.tensor([0, 0, 0, 0, 1]) * result.draws[..., 3:4], [0.25, 0.5, 0.75, 1, 1.5]
    )
    assert abs(result.log_evidence - math.log(np.i0(2))) < Z * result.log_evidence_error
    assert result.converged and len(result.modes) == result.symmetry_order == 1


def test_a_count_whose_range_two_other_sites_set_is_summed_over_all_of_it():
    def model():
        more, fewer = (pyro.sample(name, dist.Categorical(torch.ones(4))) for name in ("more", "fewer"))
        pyro.sample("k", dist.Binomial(3 + more - fewer, pyro.sample("p", dist.Beta(8.0, 1.0))))

    result, samples = fitted(model)
    assert_mean(samples["k"], 3 * 8 / 9)
    assert_evidence(result, 0.0)


def test_a_count_whose_range_a_continuous_site_sets_is_refused():
    def model():
        size = pyro.sample("size", dist.Normal(8.0, 1.0)).abs().floor()
        pyro.sample("k", dist.Binomial(size, 0.5))

    with pytest.raises(rg.InputError, match="'k' can take more values than .* fixed"):
        fitted(model)
