"""Running a model again at a result's draws, once it is shown to be the model that was fitted."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..engine.layout import Layout
from ..errors import InputError, SamplingWarning
from ..support.chunks import map_chunks
from ..support.memory import check_memory
from ..support.randomness import make_generator
from ..support.threads import exclusively
from ..targets.density import Density
from ..targets.fingerprint import Fingerprint
from ..targets.measuring import measure
from .subsampling import FEWER

COPIES = 2  # of what is computed, since whatever uses it copies it at least once
CHUNK_VALUES = 2**22

AtDraws = Callable[[Tensor, Generator], dict[str, Tensor]]
"""Sites at ``[n, size]`` draws."""


class Fitted(NamedTuple):
    """A run's target, and what tells whether it has changed since."""

    target: Any
    fingerprint: Fingerprint | None  # None for a folder without a checkpoint


def at_every_draw(
    option: str,
    choose: Callable[[Any], AtDraws],
    fitted: Fitted | None,
    draws: Tensor,
    layout: Layout,
    data: Mapping[str, Tensor],
) -> dict[str, Tensor]:
    """The ``[chain, draw, ...]`` values of the function that ``choose`` takes from the target."""
    if fitted is None or not hasattr(fitted.target, "joint"):
        raise InputError(
            f"{option} needs a Pyro model. For a stored run, use rg.load(folder, target=rg.PyroTarget(...))."
        )
    target, flat = fitted.target, draws.flatten(0, 1)
    if layout.latents != target.columns.sites:
        raise InputError(f"{option} needs every latent site of the model, but this run kept other sites.")
    if not len(flat):
        raise InputError(f"{option} needs draws, and this run has none yet.")
    generator, density = make_generator(layout.seed, target.device, rank=2**31), Density(target)
    with exclusively(), torch.no_grad():
        _check_unchanged(option, fitted.fingerprint, density, data)
        function = choose(target)

        def at(rows: Tensor) -> dict[str, Tensor]:
            return {name: value.cpu() for name, value in function(rows.to(target.space.reach), generator).items()}

        first = at(flat[:1]).values()
        check_memory(COPIES * len(flat) * sum(each.nbytes for each in first), f"{option} at {len(flat):,} draws", FEWER)
        measure(density, target.unconstrain(flat[:1]))
        rows = min(density.chunk_rows, max(CHUNK_VALUES // max(sum(each.numel() for each in first), 1), 1))
        values = map_chunks(at, flat, rows=rows)
    return {name: value.unflatten(0, draws.shape[:2]) for name, value in values.items()}


def same_data(first: Tensor, second: Tensor) -> bool:
    return first.shape == second.shape and first.double().allclose(second.double(), 1e-6, 0.0, equal_nan=True)


def changed_data(before: Mapping[str, Tensor], now: Mapping[str, Tensor]) -> list[str]:
    """The observed sites whose values are no longer the same."""
    return [name for name, values in before.items() if name not in now or not same_data(now[name], values)]


def _check_unchanged(
    option: str, fingerprint: Fingerprint | None, density: Density, data: Mapping[str, Tensor]
) -> None:
    how = None
    if changed := changed_data(data, density.target.columns.data):
        how = f"the observed values of {changed[0]!r} differ"
    elif fingerprint is not None:
        how = fingerprint.change(density, exact=False)
    else:
        message = "The run has no checkpoint by which to tell that this is the model that was fitted. Make sure of it."
        warnings.warn(message, SamplingWarning, stacklevel=5)
    if how is not None:
        raise InputError(
            f"{option} runs the model again, but the model or its data has changed since the fit: {how}. Restore them. "
            "For fits in a loop, pass whatever varies as an argument of rg.PyroTarget."
        )
