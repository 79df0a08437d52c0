"""Picking a run up from its folder: that it is the same run, and where it stood. Nothing here writes."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..engine.length import Length
from ..engine.state import State
from ..errors import InputError, SamplingWarning
from ..findings import Caution
from ..storage import checkpoints, files, records
from ..storage.checkpoints import Checkpoint
from ..support.ranks import Group
from ..support.usage import Spent
from ..targets.agreement import check_draws
from ..targets.base import Target
from ..targets.coordinates import Coordinates
from ..targets.density import Density
from ..warmup.population import Population

PROBES, COSTLY_PROBES = 16, 2  # saved points, and as many chains, at which the log-density is compared


def check_settings(path: Path, earlier: dict[str, Any], run: dict[str, Any]) -> None:
    for name, value in run["settings"].items():
        before = earlier["settings"].get(name, value)
        if isinstance(value, dict):
            key = next((key for key in before if before[key] != value.get(key)), None)
            name, before, value = f"{name}.{key}", before.get(key), value.get(key)
        if before != value:
            raise InputError(
                f"The run in {path} was started with {name}={before!r}, and cannot go on with {value!r}. "
                "Resume it as it was, or start a new run in another folder."
            )
    if any(earlier["layout"][key] != run["layout"][key] for key in records.SITE_LISTS):
        raise _changed_target(path, "its sites have other shapes")


def _changed_target(path: Path, how: str) -> InputError:
    return InputError(
        f"The target or its data has changed since the run in {path} was saved: {how}. "
        "Restore them, or start a new run in another folder."
    )


def probe(population: Population, density: Density) -> list[Tensor]:
    """Some points and their log-densities on the plain coordinates, by which a changed target is noticed."""
    x, added = population.coordinates.transform.forward(population.x[:PROBES])
    target, log_p = density.target, population.log_p[:PROBES] - added
    if target.pointwise and target.opaque:
        return [x[:COSTLY_PROBES], log_p[:COSTLY_PROBES]]
    density = density.under(Coordinates())
    try:
        with density.usage.within(density.usage.limit):
            return [x, density(x)]
    except Spent:
        return [x[:0], log_p[:0]]


def check_target(path: Path, saved: Checkpoint, density: Density, older: bool) -> None:
    """Raise unless the target is the stored run's. An ``older`` release never compared it with the reference."""
    population, target = saved.state.population, density.target
    if population.x.shape[1] != target.dim:
        raise _changed_target(path, "it has another dimension")
    count = len(saved.probe[0])
    z, added = population.coordinates.transform.forward(population.x[:count])
    chains, centred = (z, population.log_p[:count] - added), population.coordinates.centring
    eps = max(torch.finfo(target.dtype).eps, torch.finfo(target.value_dtype).eps)
    # The probe repeats its very batch, so it must agree closely. The chains cover the posterior's own region.
    for (x, before), centring, slack in ((saved.probe, None, 32), (chains, centred, 1e4)):
        if centring is not None and target.space.effects is None:
            raise _changed_target(path, "no site's scale depends on another any more")
        density = density.under(Coordinates(centring=centring))
        change = ((density(x) if len(x) else before) - before).abs().nan_to_num(torch.inf)
        if (change > max(slack * eps, 1e-10) * (1 + before.abs())).any():
            how = f"its log-density at saved points differs by up to {change.max():.3g}"
            raise _changed_target(path, how + ", unless this release has corrected that log-density" * older)
    if older and saved.state.draws and any(each.doubt for each in check_draws(density, population.x, screened=True)):
        raise InputError(
            f"The run in {path} cannot go on: the release that began it sampled a log-density that differs from the "
            "target as it is written, and this release corrects that. Its draws still load. Start a new run in another "
            "folder."
        )


def continued(path: Path, saved: Checkpoint, fresh: State, length: Length, request: dict[str, Any]) -> State:
    """The state to go on from, given the ``fresh`` one that a new run would start with."""
    state = saved.state
    if saved.stale:
        population = fresh.population.noting(Caution.RESTARTED())
        warmup = fresh.warmup and replace(fresh.warmup, population=population)
        # Steps go on counting, so that new checkpoints follow the old ones. The abandoned work counts toward no cap.
        return replace(fresh, population=population, warmup=warmup, count=state.count)
    if length.num_samples is not None and length.num_samples < state.draws:
        raise InputError(f"The run in {path} already has {state.draws} draws for each chain. Ask for no fewer.")
    if saved.request != request:
        state = replace(state, goal=0)
    # A kill may have come between the last checkpoint and its summary, so a finished run repeats its last step.
    return replace(state, finished=False)


def latest_checkpoint(path: Path, group: Group, target: Target) -> Checkpoint | None:
    """The newest checkpoint that every rank has whole, with its draws; None only if there are no draws."""
    rank = group.rank
    common = sorted(set.intersection(*map(set, group.gather(files.checkpoint_numbers(path, rank)))), reverse=True)
    faults: list[str] = []
    for number in common:
        saved, fault = None, None
        try:
            saved = checkpoints.read(files.checkpoint_path(path, number, rank), target.device, target.space.period)
            for block in range(saved.state.blocks):
                with files.open_tensors(files.block_path(path, block, rank)) as file:
                    file.verify()
        except InputError as error:
            fault = str(error)
        if not (new := [each for each in group.gather(fault) if each]):
            if faults:
                warnings.warn(f"{faults[0]} The run goes on from an older checkpoint.", SamplingWarning, stacklevel=2)
            return saved
        faults += new
    if not faults and not group.total(len(files.block_numbers(path, rank)))[0]:
        return None
    cause = faults[0] if faults else f"It has draws, but no checkpoint in {path / files.CHECKPOINTS}. Restore one."
    raise InputError(
        f"The run cannot be resumed. {cause} Failing that, rg.load(folder, partial=True) still opens any draws, and a "
        "new run needs another folder."
    )
