"""Tensors follow the device of the run, and the tick compiles. tests/gpu has the rest of the GPU path."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torch_rgess as rg
from tests.kernels.invariance import log_prob, poor_mixture
from tests.support import assert_moments, sample, standard_normal, unit_mixture
from torch_rgess.kernels.catalog import make_kernel
from torch_rgess.kernels.schedules import blank_tape
from torch_rgess.kernels.tick import start_chains, tick
from torch_rgess.options import KERNELS, PRESETS


def conjugate(y):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    pyro.deterministic("twice", 2 * scale)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


@pytest.mark.parametrize("sampler", PRESETS)
def test_no_tensor_is_made_without_its_device(sampler, tmp_path):
    def two_modes(x):
        return torch.logaddexp(standard_normal(x[:, :2] - 4), standard_normal(x[:, :2] + 4)) + x[:, 2].cos()

    options = {"bounds": [(None, None), (-20, None), (0, 6.283)], "periodic": [2], "num_chains": 64, "num_samples": 8}
    with torch.device("meta"):
        output = rg.Output(folder=tmp_path) if sampler == "auto" else None
        result = sample(two_modes, 3, device="cpu", sampler=sampler, warmup_steps=12, output=output, **options)
        assert result.draws.isfinite().all() and not any("TensorBoard" in each for each in result.warnings)


def test_a_symmetry_follows_the_device_of_the_run():
    def model():
        share = pyro.sample("share", dist.Dirichlet(torch.ones(2)))
        pyro.factor("either", (30 * share).logsumexp(0) + 8 * (2 * pyro.sample("a", dist.VonMises(0.0, 1e-3))).cos())

    with torch.device("meta"):
        result = sample(rg.PyroTarget(model), device="cpu", num_chains=64, num_samples=8, warmup_steps=12)
        assert result.symmetry_order > 1 and result.get_samples(relabel=True)["share"].isfinite().all()


def test_a_pyro_model_follows_the_device_of_the_run():
    y = torch.ones(3)
    with torch.device("meta"):
        result = sample(rg.PyroTarget(conjugate, y), device="cpu", num_samples=20)
    assert_moments(result.get_samples(True)["mu"], 0.75, 0.25)


@pytest.mark.parametrize("name", KERNELS)
def test_a_tick_has_no_host_read_and_static_shapes(name):
    kernel = make_kernel(name, poor_mixture(4.0))
    kernel.mixture = kernel.mixture.to(torch.device("meta"))
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(32, 2, device="meta")
        chains = start_chains(kernel.locate(x, log_prob(x), None))
        tape = blank_tape(chains.points, 4, kernel.jumps)
        assert tick(kernel, log_prob, chains, tape, 32, None).points.x.shape == (32, 2)
        with pytest.raises(Exception, match="data-dependent|_local_scalar_dense|meta"):
            tick(kernel, lambda x: log_prob(x) * bool(x.sum() > 0), chains, tape, 32, None)


def test_the_tick_is_one_graph_random_numbers_included():
    kernel, x, graphs = make_kernel("rgess", poor_mixture(4.0)), torch.randn(32, 2), []
    chains = start_chains(kernel.locate(x, standard_normal(x), None))

    def backend(graph, _):
        graphs.append(graph)
        return graph

    compiled = torch.compile(tick, fullgraph=True, backend=backend)
    compiled(kernel, standard_normal, chains, blank_tape(chains.points, 4, True), 32, None)
    assert len(graphs) == 1 and "rand" in graphs[0].code and "gamma" in graphs[0].code


def test_a_pyro_target_compiles_and_leaves_the_global_stream_alone():
    state, target = torch.get_rng_state(), rg.PyroTarget(conjugate, torch.ones(3))
    result = sample(target, num_samples=40, execution=rg.Execution(compile=True))
    assert result.diagnostics["compiled"], result.warnings
    assert torch.equal(state, torch.get_rng_state()) and torch.distributions.Distribution._validate_args
    assert_moments(result.get_samples(True)["mu"], 0.75, 0.25)


@pytest.mark.parametrize("fault", ["leaves torch", "no compiler"])
def test_what_will_not_compile_runs_eagerly_and_says_so_once(fault):
    from torch._inductor import config

    target = (lambda x: standard_normal(x) * bool(x.isfinite().all())) if fault == "leaves torch" else standard_normal
    with config.patch({"cpp.cxx": (None, "no-such-compiler"), "force_disable_caches": True}):
        result = sample(target, 2, mixture=unit_mixture(2), num_samples=20, execution=rg.Execution(compile=True))
    assert not result.diagnostics["compiled"] and sum("eagerly" in each for each in result.warnings) == 1
    assert_moments(result.draws, 0.0, 1.0)
