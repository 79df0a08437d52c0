"""One run's draws, dealt out to all of Pyro's chains, in this process or in its workers."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..results.result import Result
from ..targets.sites import split_sites
from . import contract
from .contract import Params, Transforms

try:
    import fcntl
except ImportError:  # Windows
    fcntl = None  # type: ignore[assignment]


class Share(NamedTuple):
    draws: Params  # unconstrained, in the order in which they are handed out
    diverged: list[bool]  # empty without the gradient move
    facts: dict[str, Any]  # of the whole run


def dealt(result: Result, transforms: Transforms, chains: int, seed: int) -> list[Share]:
    """Deal a run's draws out to Pyro's chains.

    A draw of every chain of the population comes before a second of any, and that one lies far from the first.
    """
    order = _spread(result.draws.shape[1])
    shuffled = torch.randperm(len(result.draws), generator=torch.Generator().manual_seed(seed), device="cpu")
    assert result._fitted is not None
    flat = result.draws[shuffled][:, order].transpose(0, 1).flatten(0, 1).to(result._fitted.target.device)
    draws = contract.unconstrained(split_sites(flat, result._layout.latents), transforms)
    flags = result.sample_stats.get("diverging")
    diverged = [] if flags is None else flags[shuffled][:, order].T.flatten().tolist()
    facts = {
        "acceptance rate": result.diagnostics["jump_acceptance"],
        "converged": result.converged,
        "warnings": list(result.warnings),
        "log evidence": result.log_evidence,
        "mode masses": [mode.mass for mode in result.modes],
    }
    return [
        Share({name: values[chain::chains].clone() for name, values in draws.items()}, diverged[chain::chains], facts)
        for chain in range(chains)
    ]


def _spread(count: int) -> Tensor:
    """An order of ``count`` draws of which every beginning is evenly spaced: from the last, by halving the gaps."""
    numbers, bits = torch.arange(count, device="cpu"), torch.arange(count.bit_length(), device="cpu")
    return count - 1 - ((numbers[:, None] >> bits & 1) << bits.flip(0)).sum(1).argsort()


def among_workers(run: str, chain: int, deal: Callable[[], list[Share]]) -> Share:
    """Get this worker's share. The first worker of ``run`` to come here deals for all, while the others wait.

    ``deal`` is seeded alike in each. So where they cannot meet in a temporary folder, each gets the same share alone.
    """
    folder = Path(tempfile.gettempdir()) / f"rgess-{run}"
    with _held(folder) as held:
        if held and (own := folder / f"{chain}.pt").exists():
            share = Share(*torch.load(own, weights_only=True))
            own.unlink()
            return share
        shares = deal()
        for other in range(len(shares) if held else 0):
            if other != chain:
                _leave(shares[other], folder / f"{other}.pt")
        return shares[chain]


def _leave(share: Share, path: Path) -> None:
    part = path.with_suffix(".part")
    try:
        torch.save(tuple(share), part)
        part.replace(path)
    except (OSError, RuntimeError):  # the latter is torch's word for a full disk
        part.unlink(missing_ok=True)


@contextmanager
def _held(folder: Path) -> Iterator[bool]:
    """Whether this process has the folder to itself. The system frees it if the holder dies."""
    with ExitStack() as stack:
        held = False
        with suppress(OSError):
            if fcntl is not None:
                folder.mkdir(0o700, exist_ok=True)
                stack.callback(os.close, descriptor := os.open(folder, os.O_RDONLY))
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                held = True
        try:
            yield held
        finally:
            with suppress(OSError):
                folder.rmdir()  # once the last share has been taken
