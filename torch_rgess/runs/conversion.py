"""Going on with a run of release 0.1, whose inner coordinates for a model's angles and masked sites were others."""

from dataclasses import replace
from pathlib import Path

import torch

from ..diagnostics.modes import ModeMap, fit_to_draws
from ..diagnostics.running import RunningStatistics
from ..errors import InputError
from ..findings import Caution
from ..results.draws import StoredDraws
from ..results.rerunning import changed_data
from ..storage import files
from ..storage.checkpoints import Checkpoint
from ..support.randomness import make_generator
from ..support.ranks import Group
from ..support.sums import sum_by
from ..targets.density import Density
from ..warmup.freeze import UNFITTED_DF

FITTED = 2**14  # of the stored draws


def converted(path: Path, saved: Checkpoint, density: Density, group: Group) -> Checkpoint:
    """The checkpoint in today's coordinates: chains at their last stored draws, under a mixture fitted to all."""
    if (state := saved.state).running is None:
        return saved._replace(probe=[], stale=True)
    target, stored = density.target, StoredDraws(path, state.blocks, group.size, verify=False)
    data = files.read_tensors(path / files.DATA) if (path / files.DATA).exists() else {}
    if changed_data(data, target.columns.data):
        raise InputError(f"The data have changed since the run in {path} was saved. Restore them, or start a new run.")
    draws, labels = stored.read("draws").to(target.space.reach), stored.read("mode").to(target.device).long()
    tuned = state.population.hmc is not None or state.population.coordinates.domain is not None
    if tuned or draws.shape[2] != target.columns.size:
        cause = "its gradient move or its symmetry is tied to them" if tuned else "it kept too few sites to leave them"
        raise InputError(
            f"The run in {path} cannot go on: it is in inner coordinates that this release no longer has, and {cause}. "
            "Its draws still load. Start a new run in another folder."
        )
    z = density.coordinates.into_branch(target.unconstrain(draws.flatten(0, 1))).unflatten(0, draws.shape[:2])
    some = slice(None, None, max(labels.numel() // FITTED, 1))
    mixture = fit_to_draws(z[:, some].transpose(0, 1), make_generator(0, target.device))
    mixture = mixture.replace(df=torch.full_like(mixture.weights, UNFITTED_DF))
    modes = torch.nn.functional.one_hot(labels[:, some].flatten())
    mode_map = ModeMap(mixture, sum_by(mixture.assign(z[:, some].flatten(0, 1)), modes, len(mixture)).argmax(1))

    # The diagnostics follow the log-density too, which would otherwise step where the coordinates change.
    draws, z, labels = (each[group.rows_of(len(each))].transpose(0, 1) for each in (draws, z, labels))
    log_p = density.evaluate(z.flatten(0, 1)).view_as(labels)
    running = RunningStatistics.empty(state.running.origin, state.running.mode_origins, z.shape[1])
    running = running.plus(torch.cat([draws, log_p[..., None]], 2), labels, group.size)
    population = replace(state.population, x=z[-1].clone(), log_p=log_p[-1].clone(), mixture=mixture)
    population = replace(population, coordinates=density.coordinates).noting(Caution.CONVERTED())
    # That release miscounted masked discrete sites, in the evidence alone.
    tally = replace(state.tally, weights=None) if target.recoded == "masks" else state.tally
    state = replace(state, population=population, mode_map=mode_map, running=running, tally=tally)
    return saved._replace(state=state, probe=[])
