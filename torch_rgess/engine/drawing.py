"""The kept draws: one block at a time, from the kernel to the ledger and to the user's coordinates."""

from dataclasses import replace

import torch
from torch import Tensor

from ..diagnostics.ledger import Ledger, Tally
from ..diagnostics.modes import Atlas, fit_to_draws
from ..errors import first_line
from ..kernels.base import Kernel
from ..kernels.catalog import make_kernel
from ..kernels.glide import Glide
from ..kernels.replay import Replay
from ..kernels.schedules import Block
from ..mixtures.grouping import sum_by
from ..mixtures.low_rank import LowRank
from ..symmetry.copies import count_copies
from ..targets.base import split_sites
from ..warmup import paper
from ..warmup.context import Context
from ..warmup.stage import Population
from .audit import audited
from .layout import RELABELLED
from .outliers import probed
from .plan import Plan
from .state import State

ATLAS_POINTS = 8192


class Drawer:
    def __init__(self, plan: Plan, context: Context) -> None:
        self.plan, self.context, self.thin = plan, context, plan.request.output.thin
        self.latents, self.derived = plan.layout.latents, plan.layout.derived
        self.kernel: Kernel | None = None
        self.replay: Replay | None = None
        self.compiled = False
        self.cautions: list[str] = []

    def step(self, state: State, draws: int) -> tuple[State, Block, dict[str, Tensor] | None]:
        """Up to ``draws`` transitions. Also returns what to keep of them, ``[chains, kept, ...]`` on the CPU."""
        context, population, stride = self.context, state.population, state.population.tuning.stride
        if self.plan.adapts:
            population, block = paper.adaptive_move(context, population, draws)
        elif stride is not None:
            assert population.mixture is not None
            block = context.glide(Glide(population.mixture, stride), population.x, population.log_p, draws)
            population = replace(population, x=block.x[-1].clone(), log_p=block.log_p[-1].clone())
        else:
            kernel = self._frozen(population)
            log_prob = self.replay.log_prob if self.replay is not None and self.compiled else None
            block = context.move(kernel, population.x, population.log_p, draws, log_prob, self.replay)
            # Copies, since a view would keep the whole block alive.
            population = replace(population, x=block.x[-1].clone(), log_p=block.log_p[-1].clone())
            if self.replay is not None:
                context.density.rows += self.replay.rows
                self.replay.rows = 0
        if self.plan.route == "search":
            population, block = probed(context, population, block, state.tally)
        kept = slice((-state.transitions - 1) % self.thin, None, self.thin)
        state = replace(
            state,
            population=population,
            transitions=state.transitions + len(block.x),
            tally=state.tally + Tally.of(block, stride),
        )
        if len(block.x[kept]) == 0:
            return state, block, None

        z, log_p, cell = block.x[kept], block.log_p[kept], population.cell
        if state.atlas is None:
            state = replace(state, population=audited(context, population), atlas=self._atlas(population, z))
        assert state.atlas is not None
        labels, count, copies, record = state.atlas.label(z), state.atlas.count, state.atlas.copies, {}
        if cell is not None and copies is not None:
            distinct, count = copies.distinct[labels], len(copies.counts)
            ledger, fields = self._counted(state.relabelled, z, log_p, distinct, count)
            state, record = replace(state, relabelled=ledger), {RELABELLED + key: fields[key] for key in fields}
            # An element drawn evenly from the group makes each draw one of the whole posterior.
            picks = cell.pick(log_p.numel(), context.generator)
            z = context.density.target.turned(cell.chart.moved(z.flatten(0, 1), cell.elements(picks))).view_as(z)
            if copies.listing is not None:
                distinct, count = copies.listing[labels, cell.numbers(picks).view_as(labels)], sum(copies.counts)
            labels = distinct
        ledger, fields = self._counted(state.ledger, z, log_p, labels, count)
        record |= {**fields, "rejections": block.rejections[kept].to(torch.uint8), "jumped": block.jumped[kept]}
        if block.diverged is not None:
            record["diverging"] = block.diverged[kept]
        record = {name: value.transpose(0, 1).contiguous().cpu() for name, value in record.items()}
        return replace(state, ledger=ledger, blocks=state.blocks + 1), block, record

    def _counted(
        self, ledger: Ledger | None, z: Tensor, log_p: Tensor, labels: Tensor, modes: int
    ) -> tuple[Ledger, dict[str, Tensor]]:
        """The ledger with ``[draws, chains, dim]`` more points, and what to keep of them."""
        density, target = self.context.density, self.context.density.target
        pieces = target.gathered(z.flatten(0, 1)).split(density.chunk_rows * 4)
        x, added = map(torch.cat, zip(*map(target.reported, pieces), strict=True))
        log_p = log_p - added.view_as(log_p)
        values = torch.cat([x.unflatten(0, z.shape[:2]), log_p[..., None]], 2)
        ledger = (ledger or self._ledger(values, labels, modes)).plus(values, labels, self.context.group.size)

        x = target.wrap(x)
        latents = split_sites(x, target.sites)
        columns = [latents[site.name].reshape(len(x), -1) for site in self.latents]
        rows = {"draws": (x if self.latents == target.sites else torch.cat([x[:, :0], *columns], 1)).to(target.dtype)}
        if self.derived:
            parts = [target.derive(piece) for piece in x.split(density.chunk_rows)]
            rows |= {f"site/{site.name}": torch.cat([part[site.name] for part in parts]) for site in self.derived}
        fields = {name: value.unflatten(0, z.shape[:2]) for name, value in rows.items()}
        return ledger, {**fields, "log_prob": log_p, "mode": labels.to(torch.int16)}

    def _frozen(self, population: Population) -> Kernel:
        if self.kernel is None:
            assert population.mixture is not None
            sampler = self.context.sampler
            mixture = (
                paper.widened(self.context, population.mixture) if self.plan.route == "paper" else population.mixture
            )
            self.kernel = make_kernel(sampler.kernel, mixture, sampler.step_variance)
            self._build_replay(self.kernel, population)
        return self.kernel

    def _build_replay(self, kernel: Kernel, population: Population) -> None:
        density, draws = self.context.density, self.plan.block_draws
        for compiling in self.plan.replays:
            try:
                if not density.target.traceable:
                    raise RuntimeError("the target is not one batched torch computation")
                self.replay = Replay(kernel, density.traceable, population.x, population.log_p, draws, compiling)
                self.compiled = compiling
                return
            except Exception as error:  # compilers fail in many ways, and the eager path gives the same answer
                what = "compiled" if compiling else "captured as a CUDA graph"
                self.cautions.append(f"The tick could not be {what}, so it ran eagerly ({first_line(error)}).")

    def _atlas(self, population: Population, z: Tensor) -> Atlas:
        context, mixture = self.context, population.mixture
        if isinstance(mixture, LowRank):  # its warm-up has left one component for each mode
            if population.cell is None:
                return Atlas(mixture, mixture.weights.argsort(descending=True, stable=True).argsort())
            mixture = mixture.dense()
        elif self.plan.route != "search":
            share = context.group.share_of(context.num_chains, 0)
            chains = z[:, :: max(z.shape[1] * context.group.size // 2048, 1)]
            thinned = chains[:: max(len(z) * min(share, 2048) // ATLAS_POINTS, 1)]
            (points,) = context.group.join(thinned.transpose(0, 1))
            mixture = context.group.decide(lambda: fit_to_draws(points.transpose(0, 1), context.generator))
        assert mixture is not None
        if population.cell is None:
            return Atlas(mixture, context.modes_of(mixture))
        return Atlas(mixture, *count_copies(mixture, population.cell, context.modes_of))

    def _ledger(self, values: Tensor, labels: Tensor, modes: int) -> Ledger:
        flat, labels = values[-1], labels[-1]
        sums, counts = self.context.group.sum(sum_by(labels, flat, modes), sum_by(labels, torch.ones_like(flat), modes))
        origin = sums.sum(0) / counts.sum(0)
        return Ledger.empty(origin, torch.where(counts > 0, sums / counts, origin), len(flat))
