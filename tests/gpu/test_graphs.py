"""Capturing: what a graph keeps alive, what is refused beforehand, and what a failure leaves behind."""

import contextlib
import gc
import re
from unittest import mock

import pytest
import torch
from torch.torch_version import TorchVersion

from scripts.benchmarks.stand_in import StandIn
from tests.kernels.invariance import STEPS, is_invariant, log_prob, poor_mixture
from tests.seeds import shifted
from tests.support import ROOT, assert_moments, needs_cuda, sample, standard_normal, unit_mixture
from torch_rgess.kernels.exact import RegionalSlice
from torch_rgess.kernels.replay import Replay
from torch_rgess.kernels.schedules import advance, replayed
from torch_rgess.support.graphs import cuda
from torch_rgess.support.graphs.cache import Graphs
from torch_rgess.support.graphs.graph import Graph
from torch_rgess.support.randomness import make_generator
from torch_rgess.support.usage import Usage

SHORT = {"mixture": unit_mixture(2, 1.5), "num_chains": 128, "num_samples": 24, "warmup_steps": 8}


def test_the_stand_in_sees_a_read_of_freed_memory():
    with StandIn():
        constants = [torch.ones(3)]
        replay, _ = cuda.capture(lambda: 2 * constants[0], torch.device("cpu"), [])
        replay()
        constants.clear()
        with pytest.raises(ReferenceError, match="freed"):
            replay()


def test_a_graph_keeps_what_it_reads_alive(gpu):
    constants, x = [torch.ones(1000, device=gpu)], torch.zeros(1000, device=gpu)
    graph = Graph(lambda: x + constants[0], gpu, Usage())
    graph(), graph(), constants.clear(), gc.collect()
    litter = [torch.full((1000,), 7.0, device=gpu) for _ in range(8)]
    x += litter[0]
    assert graph.captured and (graph() == 8).all()


def test_so_does_the_compiled_tick(gpu):
    kernel, x = RegionalSlice(unit_mixture(2).to(gpu)), torch.zeros(32, 2, device=gpu)
    with mock.patch("torch.compile", lambda graph, **_: graph):  # the traced module owns the constants either way
        replay = Replay(kernel, lambda x: standard_normal(x - x.new_tensor([1.0, 2.0])), x, x[:, 0] - 2.5, 40)
    gc.collect()
    block = advance(kernel, replay.log_prob, x, x[:, 0] - 2.5, 40, make_generator(shifted(), gpu), replay)
    assert replay.graphed and torch.allclose(block.log_p, standard_normal(block.x - x.new_tensor([1.0, 2.0])))


def test_replayed_ticks_are_invariant_when_a_graph_is_given_another_mixture(gpu):
    graphs, generator = Graphs(), make_generator(shifted(), gpu)
    graphs.enabled = True

    def step(x):
        x, mixture = x.to(gpu), poor_mixture(4.0).to(gpu)
        for each in (mixture.replace(means=mixture.means + 1), mixture):
            schedule = lambda *arguments: replayed(graphs, *arguments)  # noqa: E731
            x = advance(RegionalSlice(each), log_prob, x, log_prob(x), STEPS // 4, generator, schedule).x[-1]
        return x

    assert is_invariant(step) and graphs.replayed == {"taped_tick"} and len(graphs._entries) == 1


WAITS = {
    "mask": lambda x: x[x < 1e9].view_as(x),
    "masked_select": lambda x: x.masked_select(x < 1e9).view_as(x),
    "eigh": lambda x: torch.linalg.eigvalsh(torch.diag_embed(x)),
    "reads a value": lambda x: x if x.isfinite().all() else x.nan_to_num(),
    "validate_args=False": lambda x: torch.distributions.Normal(x, torch.ones_like(x)).mean,
}


@pytest.mark.parametrize("words", WAITS)
def test_what_waits_for_the_device_is_found_before_any_capture(words, gpu):
    result = sample(lambda x: standard_normal(WAITS[words](x)), 2, device=gpu, **SHORT)
    (warning,) = (each for each in result.warnings if "CUDA graph" in each)
    assert words in warning and not result.diagnostics["graphed"]
    assert_moments(result.draws, 0.0, 1.0)


def test_constant_lists_masks_and_tensors_are_made_capturable(gpu):
    mask = torch.tensor([True, True], device=gpu)
    result = sample(lambda x: standard_normal(x[:, [1, 0]][:, mask] - x.new_tensor([1.0, 2.0])), 2, device=gpu, **SHORT)
    assert result.diagnostics["graphed"], result.warnings
    assert_moments(result.draws, [2.0, 1.0], 1.0)


class GeneratorState:
    """As torch's: a graph holds the state and not the generator, and only a capture that ends well frees it."""

    offset, capturing = 0, False

    def draw(self):
        assert not self.capturing
        self.offset += 4
        return self.offset


@contextlib.contextmanager
def mocked_cuda():
    """Yields the streams that are current beside the default one, and the generators that were registered."""
    streams, registered = [], []

    class MockGraph:
        states, invalid = (), False

        def register_generator_state(self, generator):
            registered.append(generator)
            self.states += (generator.state,)

        def capture_begin(self, **_):
            streams[-1].graph = self
            for state in self.states:
                state.capturing = True

        def capture_end(self):
            if self.invalid:
                raise RuntimeError("capture was invalidated")
            for state in self.states:
                state.capturing = False

        def replay(self):
            return self.states[0].draw()

    @contextlib.contextmanager
    def stream(side):
        streams.append(side)
        try:
            yield
        finally:
            streams.pop()

    parts = {"CUDAGraph": MockGraph, "stream": stream, "device": contextlib.nullcontext, "current_stream": mock.Mock()}
    with mock.patch.multiple(torch.cuda, **parts), mock.patch.object(cuda, "_side_stream"):
        yield streams, registered


def test_a_capture_that_fails_gives_back_the_stream_and_leaves_earlier_graphs_on_the_generator():
    own = mock.Mock(state=GeneratorState())
    with mocked_cuda() as (streams, _), mock.patch.object(torch, "__version__", TorchVersion("2.13.0")):

        def fails():
            streams[-1].graph.invalid = True
            raise RuntimeError("not permitted")

        replay, _ = cuda.capture(lambda: None, torch.device("cpu"), [own])
        with pytest.raises(RuntimeError, match="not permitted"):
            cuda.capture(fails, torch.device("cpu"), [own])
    assert not streams and [replay(), own.state.draw(), replay()] == [4, 8, 12]


@needs_cuda
def test_so_does_a_real_one():
    device, own = torch.device("cuda", 0), make_generator(0, torch.device("cuda", 0))

    def draw():
        return torch.rand(8, device=device, generator=own)

    earlier = Graph(draw, device, Usage(), [own])
    failing = Graph(lambda: draw()[0].item(), device, Usage(), [own], inspects=False)
    earlier(), earlier()
    assert 0 <= failing() < 1 and 0 <= failing() < 1 and failing.refusal is not None and earlier.captured
    assert torch.cuda.current_stream() == torch.cuda.default_stream() and torch.rand(1, device=device).item() < 1
    assert len(torch.stack([each().clone() for each in (earlier, draw) * 3]).unique(dim=0)) == 6


@pytest.mark.parametrize(("version", "named"), [("2.13.1+cu128", True), ("2.14.0.dev20260801", False), ("2.14", False)])
def test_generators_are_registered_only_until_that_is_deprecated(version, named):
    with mocked_cuda() as (_, registered), mock.patch.object(torch, "__version__", TorchVersion(version)):
        cuda.capture(lambda: None, torch.device("cpu"), [mock.Mock(state=GeneratorState())])
    assert bool(registered) == named


def test_the_memory_of_dropped_graphs_is_handed_back(gpu):
    graphs, x = Graphs(), torch.ones(2**22, device=gpu)
    graphs.enabled = True
    with mock.patch.object(cuda, "release", wraps=cuda.release) as release:
        for _ in range(3):
            graphs.call(torch.exp, x)
        reserved = torch.cuda.memory_reserved()
        assert not release.called
        graphs.clear()
    assert release.call_count == 1 and (gpu.type == "cpu" or torch.cuda.memory_reserved() < reserved)


def test_every_choice_by_device_goes_through_the_stand_in():
    """These files ask where memory or a random stream really lies. Any other must ask ``devices.is_accelerator``."""
    factual = {"devices", "randomness", "inspection", "cuda", "data_device", "target", "program", "job", "costs"}
    asking = re.compile(r'\.is_(cpu|cuda)\b|\.type [!=]= "(cpu|cuda)"')
    assert {path.stem for path in (ROOT / "torch_rgess").rglob("*.py") if asking.search(path.read_text())} == factual
