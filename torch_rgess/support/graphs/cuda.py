"""Every call of torch's CUDA graph interface."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import torch
from torch import Generator


def can_capture(device: torch.device) -> bool:
    return device.type == "cuda"


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """The one stream for all graphs, since cuBLAS keeps a workspace for each stream that it has seen."""
    return torch.cuda.Stream(device)


@contextmanager
def aside(device: torch.device) -> Iterator[None]:
    """Run on the stream that captures. Libraries allocate on first use there, which must precede a capture."""
    with torch.cuda.device(device):
        side, main = _side_stream(device), torch.cuda.current_stream()
        side.wait_stream(main)
        try:
            with torch.cuda.stream(side):
                yield
        finally:
            main.wait_stream(side)


def capture(
    function: Callable[[], Any], device: torch.device, generators: list[Generator]
) -> tuple[Callable[[], None], Any]:
    """The replay, and the tensors that it fills. Nothing has run yet.

    ``torch.cuda.graph`` is not used: if a capture fails, it leaves the side stream current and the generators unusable.
    """
    graph, every = torch.cuda.CUDAGraph(), [torch.cuda.default_generators[device.index], *generators]
    spares = [each.clone_state() for each in every]
    try:
        with aside(device):
            for each in generators:
                graph.register_generator_state(each)
            graph.capture_begin(capture_error_mode="thread_local")  # NCCL's watchdog goes on in another thread
            try:
                outputs = function()
            except BaseException:
                with suppress(RuntimeError):
                    graph.capture_end()
                raise
            graph.capture_end()
    except BaseException:
        for each, spare in zip(every, spares, strict=True):
            each.graphsafe_set_state(spare)
        raise
    return graph.replay, outputs
