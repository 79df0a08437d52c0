"""Random numbers from a private generator."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Generator, Tensor

from . import devices
from .sums import running_sum


def make_generator(seed: int, device: torch.device, rank: int = 0) -> Generator:
    """One stream for each (seed, rank); hashing keeps neighbouring pairs unrelated."""
    state = np.random.SeedSequence(seed, spawn_key=(rank,)).generate_state(1, np.uint64)
    return Generator(device).manual_seed(int(state[0]))


def uniform(shape: tuple[int, ...], like: Tensor, generator: Generator | None) -> Tensor:
    return torch.rand(shape, dtype=like.dtype, device=like.device, generator=generator)


def normal(shape: tuple[int, ...], like: Tensor, generator: Generator | None) -> Tensor:
    if like.dtype == torch.float64 and not devices.is_accelerator(like.device):
        # Inversion takes half the time of torch.randn, which is not vectorised for float64 on a CPU.
        # The factor just under 2 and the shift keep the argument inside (-1, 1).
        return ((uniform(shape, like, generator) - 0.5) * (2 - 2**-52)).erfinv() * math.sqrt(2)
    return torch.randn(shape, dtype=like.dtype, device=like.device, generator=generator)


def rough_normal(shape: tuple[int, ...], like: Tensor, generator: Generator) -> Tensor:
    """Normal draws with a float32's resolution, several times faster on a CPU. Never for a kernel."""
    return torch.randn(shape, dtype=torch.float32, device=like.device, generator=generator).to(like.dtype)


def log_uniform(low: float, high: float, shape: tuple[int, ...], like: Tensor, generator: Generator) -> Tensor:
    return low * (uniform(shape, like, generator) * math.log(high / low)).exp()


def gamma(shape: Tensor, generator: Generator | None) -> Tensor:
    """Gamma(shape, 1). torch.distributions has no way to pass a generator to this sampler."""
    return torch._standard_gamma(shape, generator)


def permutation(size: int, generator: Generator) -> Tensor:
    return torch.randperm(size, device=generator.device, generator=generator)


def categorical(probabilities: Tensor, u: Tensor) -> Tensor:
    """Invert the CDF of each column: ``[K, n]`` or ``[K, 1]`` probabilities and ``[n]`` uniforms give ``[n]``."""
    return (running_sum(probabilities[:-1]) <= u).sum(0)


def resample(log_weights: Tensor, count: int, generator: Generator) -> Tensor:
    """``[count]`` indices by systematic resampling, in order, so that copies of one row are neighbours."""
    cumulative = running_sum(log_weights.softmax(0))
    steps = torch.arange(count, dtype=cumulative.dtype, device=cumulative.device)
    marks = (steps + 1 - uniform((1,), cumulative, generator)) / count
    return torch.searchsorted(cumulative, marks * cumulative[-1])


@contextmanager
def borrowed(generator: Generator) -> Iterator[None]:
    """Make torch's global stream be ours for a while, for code that takes no generator, then put it back."""
    device = generator.device
    with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
        # Code that runs under us may draw on the CPU whatever our device is.
        seed = int(torch.randint(2**62, (), generator=generator, device=device))
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            index = torch.cuda.current_device() if device.index is None else device.index
            torch.cuda.default_generators[index].manual_seed(seed)
        elif device.type != "cpu":
            torch.get_device_module(device).manual_seed(seed)
        yield
