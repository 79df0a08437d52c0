"""Every call of torch's CUDA graph interface."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import torch
from torch import Generator

REGISTERS_ITSELF = "2.14.0.dev0"  # the torch from which a capture finds its generators, and naming them is deprecated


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
    try:
        return _captured(function, device, generators)
    except BaseException:
        # A generator stays in its capturing state until some capture ends well. Giving it a new state instead would
        # leave earlier graphs on the old one, and their random numbers would repeat the eager ones.
        with suppress(RuntimeError):
            _captured(lambda: torch.zeros(1, device=device), device, generators)
        raise


def _captured(
    function: Callable[[], Any], device: torch.device, generators: list[Generator]
) -> tuple[Callable[[], None], Any]:
    graph = torch.cuda.CUDAGraph()
    with aside(device):
        for each in generators if torch.__version__ < REGISTERS_ITSELF else ():
            graph.register_generator_state(each)
        graph.capture_begin(capture_error_mode="thread_local")  # NCCL's watchdog goes on in another thread
        try:
            outputs = function()
        except BaseException:
            with suppress(RuntimeError):
                graph.capture_end()
            raise
        graph.capture_end()
    return graph.replay, outputs


def release() -> None:
    """Hand back the memory of graphs that are gone. torch keeps it reserved, and cannot free it during a capture."""
    torch.cuda.empty_cache()
