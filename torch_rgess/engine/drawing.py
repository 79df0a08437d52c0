"""The kept draws: one block at a time, from the kernel to the ledger and to the user's coordinates."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..diagnostics.ledger import Ledger, Tally
from ..diagnostics.modes import Atlas, fit_to_draws
from ..errors import first_line
from ..kernels.base import Kernel
from ..kernels.catalog import make_kernel
from ..kernels.replay import Replay
from ..kernels.schedules import Block, never_waiting
from ..mixtures.grouping import sum_by
from ..options import Execution, Output
from ..support.randomness import uniform
from ..support.trees import stored
from ..targets.base import split_sites
from ..warmup import paper
from ..warmup.state import Context, Warmup
from . import plan as planning

ATLAS_POINTS = 8192


@stored
@dataclass(frozen=True)
class State:
    """All that a run needs to go on. A step makes a new one, so the last is always whole and can be saved."""

    warmup: Warmup  # holds the chains and the mixture, also after warm-up
    goal: int  # the kept draws at which to decide whether to stop
    count: int = 0  # steps taken
    transitions: int = 0  # of each chain since warm-up, thinned ones included
    blocks: int = 0
    tally: Tally = field(default_factory=Tally)
    ledger: Ledger | None = None
    atlas: Atlas | None = None
    history: list[dict] = field(default_factory=list)
    finished: bool = False
    # What lives outside the state while a step runs:
    generator: Tensor | None = None
    seconds: float = 0.0
    warmup_seconds: float = 0.0
    evaluations: int = 0
    warmup_evaluations: int = 0
    nans: int = 0
    failure: str | None = None
    far_infinity: str | None = None

    @property
    def draws(self) -> int:
        return 0 if self.ledger is None else self.ledger.draws


class Drawer:
    def __init__(self, context: Context, execution: Execution, output: Output, fixed: bool, planned: int) -> None:
        """``fixed``: the user gave the mixture. ``planned``: the transitions that each chain is expected to make."""
        self.context, self.execution, self.thin, self.planned = context, execution, output.thin, planned
        sampler = context.sampler
        self.adapts = not fixed and sampler.schedule == "paper" and (sampler.keep_adapting or sampler.kernel == "gess")
        self._widens = not fixed and sampler.schedule == "paper"
        self.explored = not fixed and sampler.schedule == "auto" and context.warmup_steps != 0
        self.latents, self.derived = planning.kept_sites(context.density.target, output)
        self.share = context.group.share_of(context.num_chains, 0)  # the largest, so that all ranks plan alike
        waits = context.schedule is never_waiting or bool(execution.compile)
        self.block_draws = planning.block_draws(context.density, self.share, waits)
        width = sum(site.size for site in self.derived)
        self.block_draws = max(
            min(self.block_draws, 4 * planning.BLOCK_ELEMENTS * self.thin // (self.share * width + 1)), 1
        )
        self.kernel: Kernel | None = None
        self.replay: Replay | None = None
        self.compiled = False
        self.cautions: list[str] = []

    def step(self, state: State, draws: int) -> tuple[State, Block, dict[str, Tensor] | None]:
        """Up to ``draws`` transitions. Also returns what to keep of them, ``[chains, kept, ...]`` on the CPU."""
        context, warmup = self.context, state.warmup
        if self.adapts:
            warmup, block = paper.adaptive_move(context, warmup, draws)
        else:
            kernel = self._frozen(warmup)
            log_prob = self.replay.log_prob if self.replay is not None and self.compiled else None
            block = context.move(kernel, warmup.x, warmup.log_p, draws, log_prob, self.replay)
            # Copies, since a view would keep the whole block alive.
            warmup = replace(warmup, x=block.x[-1].clone(), log_p=block.log_p[-1].clone())
            if self.replay is not None:
                context.density.rows += self.replay.rows
                self.replay.rows = 0
        kept = slice((-state.transitions - 1) % self.thin, None, self.thin)
        state = replace(
            state, warmup=warmup, transitions=state.transitions + len(block.x), tally=state.tally + Tally.of(block)
        )
        if len(block.x[kept]) == 0:
            return state, block, None

        z, log_p, target = block.x[kept], block.log_p[kept], context.density.target
        x = torch.cat([target.constrain(rows) for rows in z.flatten(0, 1).split(context.density.chunk_rows * 4)])
        values = torch.cat([x.unflatten(0, z.shape[:2]), log_p[..., None]], 2)
        if state.atlas is None:
            state = replace(state, warmup=replace(warmup, doubts=[*warmup.doubts, *self._rounding(warmup)]))
        atlas = state.atlas or self._atlas(warmup, z)
        labels = atlas.label(z)
        ledger = (state.ledger or self._ledger(values, labels, atlas)).plus(values, labels, context.group.size)

        x = target.wrap(x)
        latents = split_sites(x, target.sites)
        columns = [latents[site.name].reshape(len(x), -1) for site in self.latents]
        rows = {"draws": (x if self.latents == target.sites else torch.cat([x[:, :0], *columns], 1)).to(target.dtype)}
        if self.derived:
            parts = [target.derive(piece) for piece in x.split(context.density.chunk_rows)]
            rows |= {f"site/{site.name}": torch.cat([part[site.name] for part in parts]) for site in self.derived}
        record = {name: value.unflatten(0, z.shape[:2]) for name, value in rows.items()}
        record |= {"log_prob": log_p, "rejections": block.rejections[kept].to(torch.uint8)}
        record |= {"jumped": block.jumped[kept], "mode": labels.to(torch.int16)}
        record = {name: value.transpose(0, 1).contiguous().cpu() for name, value in record.items()}
        return replace(state, atlas=atlas, ledger=ledger, blocks=state.blocks + 1), block, record

    def _frozen(self, warmup: Warmup) -> Kernel:
        if self.kernel is None:
            assert warmup.mixture is not None
            sampler = self.context.sampler
            mixture = paper.widened(self.context, warmup.mixture) if self._widens else warmup.mixture
            self.kernel = make_kernel(sampler.kernel, mixture, sampler.step_variance)
            self._build_replay(self.kernel, warmup)
        return self.kernel

    def _build_replay(self, kernel: Kernel, warmup: Warmup) -> None:
        density, execution = self.context.density, self.execution
        traceable = not (density.target.opaque or density.target.pointwise)
        compiled = execution.compile
        if compiled is None:
            allowed = traceable and execution.schedule != "compacted"
            compiled = allowed and planning.compiling_repays(density, self.share, self.planned)
        graphed = warmup.x.is_cuda and traceable and self.context.schedule is never_waiting
        for compiling in [True] * compiled + [False] * graphed:
            try:
                if not traceable:
                    raise RuntimeError("the target is not one batched torch computation")
                self.replay = Replay(kernel, density.traceable, warmup.x, warmup.log_p, self.block_draws, compiling)
                self.compiled = compiling
                return
            except Exception as error:  # compilers fail in many ways, and the eager path gives the same answer
                what = "compiled" if compiling else "captured as a CUDA graph"
                self.cautions.append(f"The tick could not be {what}, so it ran eagerly ({first_line(error)}).")

    def _rounding(self, warmup: Warmup) -> list[str]:
        """A doubt if one rounding step in each coordinate changes the density much, at some of the chains."""
        context, rows = self.context, slice(None, None, max(len(warmup.x) // 32, 1))
        z, dtype = warmup.x[rows], context.density.target.dtype
        signs = (uniform(z.shape, z, context.generator) - 0.5).sign()
        change = context.density.explore(z * (1 + torch.finfo(dtype).eps * signs)) - warmup.log_p[rows]
        if context.group.mean(change.abs() > 1) < 0.1:
            return []
        return [
            f"{dtype} is too coarse where the chains are: the density changes severalfold from one representable point "
            "to the next. Use float64, centre the parameters, or reparameterise a funnel."
        ]

    def _atlas(self, warmup: Warmup, z: Tensor) -> Atlas:
        context, mixture = self.context, warmup.mixture
        if not self.explored:
            chains = z[:, :: max(z.shape[1] * context.group.size // 2048, 1)]
            thinned = chains[:: max(len(z) * min(self.share, 2048) // ATLAS_POINTS, 1)]
            (points,) = context.group.join(thinned.transpose(0, 1))
            mixture = context.group.decide(lambda: fit_to_draws(points.transpose(0, 1), context.generator))
        assert mixture is not None
        return Atlas(mixture, context.modes_of(mixture))

    def _ledger(self, values: Tensor, labels: Tensor, atlas: Atlas) -> Ledger:
        flat, labels = values[-1], labels[-1]
        sums, counts = self.context.group.sum(
            sum_by(labels, flat, atlas.count), sum_by(labels, torch.ones_like(flat), atlas.count)
        )
        origin = sums.sum(0) / counts.sum(0)
        return Ledger.empty(origin, torch.where(counts > 0, sums / counts, origin), len(flat))
