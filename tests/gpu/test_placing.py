"""Choosing the device. Here the "meta" device has the GPU's part: its tensors clash with the CPU's in the same way."""

import pickle
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torch_rgess as rg
from tests.support import assert_moments, needs_cuda, rgess, sample, standard_normal
from torch_rgess.cli import job
from torch_rgess.models.data_device import device_of_data
from torch_rgess.support import devices
from torch_rgess.support.devices import DeviceError
from torch_rgess.support.ranks import Group
from torch_rgess.support.usage import Usage
from torch_rgess.targets.placing import CPU, placed
from torch_rgess.targets.priors.prior import read_prior

AWAY = torch.device("meta")
SHORT = {"num_chains": 32, "num_samples": 8, "warmup_steps": 0, "exploration": 0.1}


@pytest.fixture
def with_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "check_device", torch.device)
    monkeypatch.setattr(devices, "gpu_in_use", lambda: AWAY)


@pytest.fixture
def busy_gpus(monkeypatch):
    """Four GPUs that cannot be opened. Gives the attempts."""
    attempts, zeros = [], torch.zeros

    def refuse(*_):
        attempts.append(1)
        raise RuntimeError("CUDA-capable devices are busy or unavailable")

    monkeypatch.setattr(torch, "zeros", lambda *a, **k: refuse() if "cuda" in str(k.get("device")) else zeros(*a, **k))
    for name, value in {"is_available": lambda: True, "device_count": lambda: 4, "get_rng_state": refuse}.items():
        monkeypatch.setattr(torch.cuda, name, value)
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: False)
    return attempts


def place(function, named=False):
    def on(device):
        reach = torch.ones(2, device=device)
        return SimpleNamespace(
            log_prob=function, space=SimpleNamespace(reach=reach), dim=2, opaque=False, usage=Usage(), cautions=[]
        )

    return placed(on, AWAY, named)


def test_a_function_goes_to_the_cpu_only_if_it_works_there(with_a_gpu):
    def invalid(x):
        raise ValueError(f"Expected parameter scale to satisfy GreaterThan(0), but found tensor(device='{x.device}')")

    data = torch.ones(2)
    assert place(invalid).space.reach.device == AWAY
    assert place(lambda x: x @ torch.ones(3, device=x.device)).space.reach.device == AWAY
    target = place(lambda x: x - data)
    assert target.space.reach.device == CPU and "used the CPU" in target.cautions[0]
    with pytest.raises(DeviceError, match="device='cpu'"):
        place(lambda x: x - data, named=True)


def closing_over(y):
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0).expand([3]).to_event(1), obs=y)

    return model


def test_a_model_runs_where_the_data_that_it_closes_over_are(with_a_gpu):
    here, there = closing_over(torch.ones(3)), closing_over(torch.ones(3, device=AWAY))
    with pyro.validation_enabled(False):
        assert (device_of_data(here, [], None), device_of_data(there, [], None)) == (CPU, AWAY)
        with AWAY:
            assert [device_of_data(each, [], None) for each in (here, there, closing_over(None))] == [CPU, AWAY, AWAY]
        assert device_of_data(there, [], AWAY) == AWAY
        with pytest.raises(DeviceError, match="not its arguments"):
            device_of_data(here, [], AWAY)


def test_a_run_on_the_cpu_opens_no_gpu(busy_gpus):
    sample(rg.PyroTarget(closing_over(torch.ones(3))), **SHORT)
    sample(standard_normal, 2, init=dist.Normal(0.0, 1.0), device="cpu", **SHORT)
    sample(standard_normal, prior=[dist.Normal(0.0, 1.0)], device="cpu", **SHORT)
    assert not busy_gpus


def test_a_busy_gpu_stops_a_run_only_if_it_was_named(busy_gpus):
    result = sample(standard_normal, 2, **SHORT)
    assert any("used the CPU" in each and "busy" in each for each in result.warnings)
    with pytest.raises(rg.InputError, match="busy"):
        sample(standard_normal, 2, device="cuda", **SHORT)


def test_a_prior_of_torch_distributions_moves_to_the_device():
    affine = dist.transforms.AffineTransform(torch.tensor(1.0), 2.0)
    given = [dist.Normal(torch.zeros(2), 1.0), dist.LogNormal(0.0, 1.0), dist.Uniform(0.0, 2.0)]
    for part in read_prior([*given, dist.TransformedDistribution(dist.Beta(2.0, 1.0), affine)], None, None, True).parts:
        there = part.to(AWAY)
        assert there.forward(torch.ones(3, part.size, dtype=torch.float64, device=AWAY))[1].device == AWAY
        assert (devices.device_of(there.distribution), devices.device_of(part.distribution)) == (AWAY, CPU)


def test_a_prior_transform_may_hold_constants_on_the_gpu(with_a_gpu):
    class OnGPU(torch.Tensor):
        def to(self, *args, **kwargs):
            return self.as_subclass(torch.Tensor)

    class Copying(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            leaves = func is torch.Tensor.to and isinstance(args[1], torch.device) and args[1] == AWAY
            return args[0].clone().as_subclass(OnGPU) if leaves else func(*args, **(kwargs or {}))

    def transform(cube):
        if not isinstance(cube, OnGPU):
            raise RuntimeError("Expected all tensors to be on the same device")
        return 4 * cube

    with Copying():
        (part,) = read_prior(transform, 2, None, in_torch=True).parts
        assert not part.opaque and part.forward(torch.zeros(3, 2, dtype=torch.float64))[0].eq(2).all()


def test_a_pickled_result_holds_nothing_on_the_device(gpu):
    result = sample(standard_normal, 2, device=gpu, **SHORT)
    result.mixture = result.mixture.tuned(replace(result.mixture.tuning, centring=torch.ones(4, 2, device=gpu)))
    with mock.patch("torch_rgess.results.result.moved", lambda value, _: devices.moved(value, AWAY)):
        assert result.__getstate__()["mixture"].tuning.centring.device == AWAY
    again = pickle.loads(pickle.dumps(result))
    assert devices.device_of(vars(again)) == CPU and again.mixture.tuning.centring.eq(1).all()
    assert result.mixture.means.device == gpu


def test_the_command_line_goes_back_to_the_cpu_unless_a_device_was_named(capsys):
    attempt = mock.Mock(side_effect=[DeviceError(""), "done", DeviceError("")])
    assert job._on_or_back(attempt, AWAY, may_go_back=True) == "done" and attempt.call_args.args == (CPU,)
    assert "uses the CPU" in capsys.readouterr().err
    with pytest.raises(DeviceError):
        job._on_or_back(attempt, AWAY, may_go_back=False)


@pytest.mark.parametrize(("config", "wire"), [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu")])
def test_messages_go_on_a_device_that_the_process_group_serves(config, wire):
    answers = {"is_initialized": True, "get_rank": 0, "get_world_size": 2, "get_backend": "undefined"}
    parts = {name: mock.Mock(return_value=value) for name, value in {**answers, "get_backend_config": config}.items()}
    with mock.patch.multiple(torch.distributed, **parts), mock.patch("torch.cuda.current_device", lambda: 0):
        assert Group(distributed=True)._wire.type == wire


def test_mps_is_refused_at_once():
    with pytest.raises(rg.InputError, match="MPS has neither.*device='cpu'"):
        sample(mock.Mock(side_effect=AssertionError), 2, device="mps")


@needs_cuda
def test_on_a_real_gpu():
    y = torch.ones(3, device="cuda")
    result = sample(rg.PyroTarget(closing_over(y)))
    assert result.mixture.means.is_cuda and result.diagnostics["graphed"]
    assert_moments(result.draws, 0.75, 0.25)
    data = torch.randn(20, device="cuda")
    assert sample(lambda x: dist.Normal(x[:, :1], x[:, 1:]).log_prob(data).sum(1), 2).mixture.means.is_cuda
    assert "used the CPU" in sample(lambda x: standard_normal(x - torch.ones(2)), 2).warnings[0]


def test_a_prior_of_cpu_distributions_is_captured(gpu):
    result = sample(standard_normal, prior=[dist.Normal(1.0, 1.0), dist.Normal(-1.0, 1.0)], device=gpu, num_samples=20)
    assert result.diagnostics["graphed"], result.warnings
    assert_moments(result.draws, [0.5, -0.5], 0.5)


@needs_cuda
def test_a_prior_transform_with_constants_on_a_real_gpu():
    width = torch.full((2,), 20.0, device="cuda")
    assert_moments(sample(standard_normal, 2, prior=lambda cube: width * (cube - 0.5)).draws, 0.0, 1.0)


@needs_cuda
def test_the_command_line_on_a_real_gpu(tmp_path):
    (tmp_path / "own.py").write_text("import torch\ndef f(x):\n    return -(x - torch.ones(2)).square().sum(1)\n")
    done = rgess("target=torch", "target.source=own.py:f", "target.dim=2", cwd=tmp_path)
    assert done.returncode == 0 and "uses the CPU" in done.stderr, done.stderr
    done = rgess("hydra.run.dir=litters", cwd=tmp_path)
    assert done.returncode == 0 and rg.load(tmp_path / "litters").diagnostics["graphed"], done.stderr
