"""Capturing: what a graph keeps alive, what is refused beforehand, and what a failure leaves behind."""

import contextlib
import gc
from unittest import mock

import pytest
import torch

from scripts.benchmarks.stand_in import StandIn
from tests.kernels.invariance import STEPS, is_invariant, log_prob, poor_mixture
from tests.seeds import shifted
from tests.support import assert_moments, needs_cuda, sample, standard_normal, unit_mixture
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


def test_a_capture_that_fails_gives_back_the_stream_and_the_generators():
    streams, graph, default, own = [], mock.Mock(), mock.Mock(), mock.Mock()
    graph.capture_end.side_effect = RuntimeError("capture was invalidated")

    @contextlib.contextmanager
    def stream(side):
        streams.append(side)
        try:
            yield
        finally:
            streams.pop()

    parts = {"CUDAGraph": lambda: graph, "stream": stream, "default_generators": [default]}
    with (
        mock.patch.multiple(torch.cuda, **parts, device=contextlib.nullcontext, current_stream=mock.Mock()),
        mock.patch.object(cuda, "_side_stream"),
        pytest.raises(RuntimeError, match="not permitted"),
    ):
        cuda.capture(mock.Mock(side_effect=RuntimeError("not permitted")), torch.device("cuda", 0), [own])
    assert not streams and graph.capture_end.called
    for each in (default, own):
        each.graphsafe_set_state.assert_called_once_with(each.clone_state.return_value)


@needs_cuda
def test_so_does_a_real_one():
    device, own = torch.device("cuda", 0), make_generator(0, torch.device("cuda", 0))
    graph = Graph(lambda: torch.rand(1, device=device, generator=own).item(), device, Usage(), [own], inspects=False)
    assert 0 <= graph() < 1 and 0 <= graph() < 1 and graph.refusal is not None
    assert torch.cuda.current_stream() == torch.cuda.default_stream() and torch.rand(1, device=device).item() < 1
