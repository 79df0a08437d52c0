"""The kept draws: one block at a time, from the kernel to the running statistics and to the user's coordinates."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from ..diagnostics.modes import ModeMap, fit_to_draws
from ..diagnostics.running import RunningStatistics, Tally
from ..errors import first_line
from ..findings import Doubt
from ..kernels.base import Kernel
from ..kernels.catalog import make_kernel
from ..kernels.hmc_schedule import hmc_tick
from ..kernels.replay import Replay
from ..kernels.schedules import Block, taped_tick
from ..mixtures.grouping import Clustering, group_modes
from ..mixtures.low_rank import LowRank
from ..mixtures.mixture import Mixture
from ..support.chunks import map_chunks
from ..support.ranks import Group
from ..support.sums import sum_by
from ..support.usage import Spent
from ..symmetry.copies import Copies, count_copies
from ..symmetry.fundamental_domain import FundamentalDomain
from ..targets.base import Calls
from ..targets.density import Density
from ..targets.measuring import chunk_for
from ..targets.sites import split_sites
from ..warmup import paper
from ..warmup.moves import move, move_frozen
from ..warmup.population import Population
from ..warmup.weigh import modes_of
from .audit import audited
from .blobs import blobs_at
from .failures import lost_draws
from .layout import RELABELLED
from .outliers import probed
from .plan import Plan
from .state import State

MODE_MAP_POINTS = 8192

Record = dict[str, Tensor]
"""What is kept of a block: ``[chains, draws, ...]`` on the CPU."""


class Drawer:
    """Makes the kept draws, block by block, under the frozen kernel."""

    def __init__(self, plan: Plan, density: Density, generator: Generator, group: Group) -> None:
        self.plan, self.density, self.generator, self.group = plan, density, generator, group
        self.thin = plan.request.output.thin
        self.latents, self.derived = plan.layout.latents, plan.layout.derived
        self.kernel: Kernel | None = None
        self.replay: Replay | None = None
        self.cautions: list[str] = []
        self.chunks: dict[Callable, int] = {}

    @property
    def graphed(self) -> bool:
        """Whether the moves are replayed as a CUDA graph."""
        if self.replay is not None:
            return self.replay.graphed
        return not self.density.graphs.replayed.isdisjoint([taped_tick.__name__, hmc_tick.__name__])

    def step(self, state: State, draws: int) -> tuple[State, Block, Record | None]:
        """Make up to ``draws`` transitions. Also returns what to keep of them."""
        before = state.population
        with self.density.noting() as calls:
            population, block = self._moved(before, range(state.transitions, state.transitions + draws))
        # Copies, since a view would keep the whole block alive.
        population = replace(population, x=block.x[-1].clone(), log_p=block.log_p[-1].clone())
        measured = None
        if self.plan.route == "search":
            population, measured = probed(
                population, block, state.tally, self.density, self.plan.budget, self.generator, self.group
            )
        if state.blobs is not None:
            calls.append(Calls(before.x, state.blobs, torch.zeros_like(before.log_p, dtype=torch.bool)))
        return self._taken(replace(state, population=population), block, calls, measured)

    def standstill(self, state: State, deadline: float) -> tuple[State, Block, Record | None]:
        """One kept draw where the chains stand, for a run whose caps leave no call to make one."""
        population, target = state.population.noting(Doubt.NO_DRAW()), self.density.target
        x, log_p = (field.expand(self.thin, *field.shape) for field in (population.x, population.log_p))
        none = torch.zeros_like(log_p, dtype=torch.long)
        state = replace(state, population=population)
        with target.usage.within(0, deadline):
            state = self._inspected(state, x[-1:])
        with target.usage.within(0):
            return self._taken(state, Block(x, log_p, none, none > 0, None, 0, 0), None)

    def _moved(self, population: Population, draws: range) -> tuple[Population, Block]:
        density, generator, x, log_p = self.density, self.generator, population.x, population.log_p
        if self.plan.adapts:
            return paper.Schedule(density, self.plan.budget, generator, self.group).move(population, len(draws))
        kernel = self._frozen(population)
        if self.replay is None:
            return population, move_frozen(density, kernel, population, draws, generator)
        return population, move(density, kernel, x, log_p, len(draws), generator, self.replay.log_prob, self.replay)

    def _taken(
        self, state: State, block: Block, calls: list[Calls] | None, measured: Tensor | None = None
    ) -> tuple[State, Block, Record | None]:
        density, kept = self.density, slice((-state.transitions - 1) % self.thin, None, self.thin)
        z, log_p, tally = block.x[kept], block.log_p[kept], Tally.of(block, state.population.hmc, measured)
        if state.mode_map is None and len(z):
            state = self._inspected(state, z)
        if calls and state.mode_map is not None:
            mixture = state.mode_map.mixture if block.offers is None else state.population.mixture
            tally = replace(tally, lost=lost_draws(mixture or state.mode_map.mixture, block, calls))
        state = replace(state, transitions=state.transitions + len(block.x), tally=state.tally + tally)
        if density.target.blobs and calls is not None:
            state = replace(state, blobs=blobs_at(density, state.population.x, calls))
        if len(z) == 0:
            return state, block, None

        assert state.mode_map is not None
        labels, count, record = state.mode_map.label(z), state.mode_map.count, Record()
        if state.mode_map.copies is not None:
            state, record, z, labels, count = self._spread(state, state.mode_map.copies, z, log_p, labels)
        running, fields = self._counted(state.running, z, log_p, labels, count)
        record |= {**fields, "rejections": block.rejections[kept].to(torch.uint8), "jumped": block.jumped[kept]}
        if state.population.hmc is not None:
            record["diverging"] = torch.zeros_like(log_p) > 0 if block.diverged is None else block.diverged[kept]
        if width := density.target.blobs:
            blobs = z.new_full((log_p.numel(), width), torch.nan)
            blobs = blobs if calls is None else blobs_at(density, z.flatten(0, 1), calls)
            record["blobs"] = blobs.unflatten(0, log_p.shape).to(density.target.draw_dtype)
        record = {name: value.transpose(0, 1).contiguous().cpu() for name, value in record.items()}
        return replace(state, running=running, blocks=state.blocks + 1), block, record

    def _inspected(self, state: State, z: Tensor) -> State:
        """At the first kept draws: check the target there, and map the modes."""
        population, budget, density, group = state.population, self.plan.budget, self.density, self.group

        def by_target(mixture: Mixture, *, together: Tensor | None = None) -> Tensor:
            return group.decide(lambda: modes_of(mixture, density, together=together))

        try:
            with self.group.spending_together():
                mode_map = self._mode_map(population, z, by_target)
                return replace(
                    state,
                    population=audited(
                        population, z.flatten(0, 1), budget.warmup_steps == 0, density, self.generator, group
                    ),
                    mode_map=mode_map,
                )
        except Spent:
            population = population.noting(Doubt.CUT_SHORT())
        with suppress(Spent), self.group.spending_together():  # by the mixture alone, which takes no call
            mode_map = self._mode_map(population, z, group_modes)
            return replace(state, population=population, mode_map=mode_map)
        assert population.mixture is not None
        with self.density.usage.within(0):
            mode_map = _mode_map_of(population.mixture.collapsed(), population.coordinates.domain, _one_mode)
        return replace(state, population=population.noting(Doubt.MODES_UNCOUNTED()), mode_map=mode_map)

    def _spread(
        self, state: State, copies: Copies, z: Tensor, log_p: Tensor, labels: Tensor
    ) -> tuple[State, Record, Tensor, Tensor, int]:
        """Count draws in their one copy of a symmetry, and move each to a random copy: their points and modes there."""
        domain, distinct, count = state.population.coordinates.domain, copies.distinct[labels], len(copies.counts)
        assert domain is not None
        running, fields = self._counted(state.relabelled, z, log_p, distinct, count)
        picks = domain.pick(log_p.numel(), self.generator)
        z = self.density.coordinates.imaged(z.flatten(0, 1), picks).view_as(z)
        if copies.listing is not None:
            distinct, count = copies.listing[labels, domain.numbers(picks).view_as(labels)], sum(copies.counts)
        return replace(state, relabelled=running), {RELABELLED + key: fields[key] for key in fields}, z, distinct, count

    def _counted(
        self, running: RunningStatistics | None, z: Tensor, log_p: Tensor, labels: Tensor, modes: int
    ) -> tuple[RunningStatistics, dict[str, Tensor]]:
        """The running statistics with ``[draws, chains, dim]`` more points, and what to keep of them."""
        target, coordinates = self.density.target, self.density.coordinates
        x, by_transform = coordinates.transform.forward(z.flatten(0, 1))
        x, by_centring = self._in_chunks(target.reported, coordinates.for_statistics(x), 4)
        log_p = log_p - (by_transform + by_centring).view_as(log_p)
        values = torch.cat([x.unflatten(0, z.shape[:2]), log_p[..., None]], 2)
        running = (running or self._empty_statistics(values, labels, modes)).plus(values, labels, self.group.size)

        x = target.wrap(x)
        latents = split_sites(rounded := target.rounded(x), target.columns.sites)
        columns = [latents[site.name].reshape(len(x), -1) for site in self.latents]
        rows = {"draws": rounded if self.latents == target.columns.sites else torch.cat([rounded[:, :0], *columns], 1)}
        if self.derived:
            derived = self._in_chunks(target.derive, x, 1)
            rows |= {f"site/{site.name}": derived[site.name] for site in self.derived}
        fields = {name: value.unflatten(0, z.shape[:2]) for name, value in rows.items()}
        return running, {**fields, "log_prob": log_p, "mode": labels.to(torch.int16)}

    def _in_chunks(self, function: Callable[[Tensor], Any], rows: Tensor, multiple: int) -> Any:
        """Apply a map of the target in large chunks. A model need not run its likelihood for these."""
        if function not in self.chunks:
            self.chunks[function] = multiple * chunk_for(self.density, function, rows)
        return map_chunks(function, rows, rows=self.chunks[function])

    def _frozen(self, population: Population) -> Kernel:
        if self.kernel is None:
            assert population.mixture is not None
            sampler = self.plan.budget.sampler
            mixture = paper.widened(population.mixture, sampler) if self.plan.route == "paper" else population.mixture
            self.kernel = make_kernel(sampler.kernel, mixture, sampler.step_variance)
            if self.plan.compiles:
                self._compile(self.kernel, population)
        return self.kernel

    def _compile(self, kernel: Kernel, population: Population) -> None:
        density = self.density
        try:
            if not density.target.traceable:
                raise RuntimeError("the target is not one batched torch computation")
            self.replay = Replay(kernel, density.traceable, population.x, population.log_p, self.plan.block_draws)
        except Exception as error:  # compilers fail in many ways, and the eager path gives the same answer
            self.cautions.append(f"The tick could not be compiled, so it ran eagerly ({first_line(error)}).")
            return
        self.replay.charge = density.usage.charge
        if density.graphs.enabled and self.replay.refusal is not None:
            density.graphs.refusals["compiled tick"] = self.replay.refusal

    def _mode_map(self, population: Population, z: Tensor, modes_of: Clustering) -> ModeMap:
        mixture, group = population.mixture, self.group
        if self.plan.route != "search" and not isinstance(mixture, LowRank):
            share = group.share_of(self.plan.budget.chains, 0)
            chains = z[:, :: max(z.shape[1] * group.size // 2048, 1)]
            thinned = chains[:: max(len(z) * min(share, 2048) // MODE_MAP_POINTS, 1)]
            (points,) = group.join(thinned.transpose(0, 1))
            mixture = group.decide(lambda: fit_to_draws(points.transpose(0, 1), self.generator))
        assert mixture is not None
        return _mode_map_of(mixture, population.coordinates.domain, modes_of)

    def _empty_statistics(self, values: Tensor, labels: Tensor, modes: int) -> RunningStatistics:
        flat, labels = values[-1], labels[-1]
        sums, counts = self.group.sum(sum_by(labels, flat, modes), sum_by(labels, torch.ones_like(flat), modes))
        origin = sums.sum(0) / counts.sum(0)
        return RunningStatistics.empty(origin, torch.where(counts > 0, sums / counts, origin), len(flat))


def _mode_map_of(mixture: Mixture, domain: FundamentalDomain | None, modes_of: Clustering) -> ModeMap:
    return (
        ModeMap(mixture, modes_of(mixture))
        if domain is None
        else ModeMap(mixture.dense(), *count_copies(mixture.dense(), domain, modes_of))
    )


def _one_mode(mixture: Mixture, *, together: Tensor | None = None) -> Tensor:
    return torch.zeros_like(mixture.weights, dtype=torch.long)
