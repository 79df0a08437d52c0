"""The order of warm-up's stages.

auto:            climb → temper → join → (again, or) settle → refine → freeze → burn
paper:           adapt
a given mixture: burn
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..kernels.catalog import make_kernel
from ..mixtures.mixture import Mixture
from ..mixtures.starts import overall
from ..support.randomness import permutation
from .paper import adapt_stage
from .refine import refine_stage
from .search.waves import climb_stage, join_stage, temper_stage
from .state import Context, Warmup
from .weigh import settle

FIXED_BURN_IN = 100  # under a given mixture, unless warmup_steps says otherwise


def first_state(context: Context, x: Tensor, log_p: Tensor, mixture: Mixture | None) -> Warmup:
    window = context.density.target.window
    if mixture is not None:
        burn_in = FIXED_BURN_IN if context.warmup_steps is None else context.warmup_steps
        return Warmup("burn", x, log_p, mixture, window, count=burn_in)
    if context.sampler.schedule == "paper":
        return Warmup("adapt", x, log_p, window=window)
    if context.warmup_steps == 0:
        mixture = overall(x, context.group)
        df = torch.full_like(mixture.weights, 5.0) if context.sampler.family == "student" else None
        return Warmup("done", x, log_p, mixture.replace(df=df), window)
    return Warmup("climb", x, log_p, window=window)


def freeze_stage(context: Context, state: Warmup) -> Warmup:
    """Hand over from the warm-up's population to the chains that were asked for."""
    count, have = context.group.share_of(context.num_chains), len(state.x)
    rows = permutation(have, context.generator)[torch.arange(count, device=state.x.device) % have].sort().values
    # The mixture was fitted to these very chains, and copies of one chain need longer to part.
    copies = context.num_chains > have * context.group.size
    burn_in = min(round((4 if copies else 1.5) / max(state.metrics["jump_acceptance"], 0.01)) + 1, 32)
    return replace(state, stage="burn", x=state.x[rows], log_p=state.log_p[rows], count=burn_in, found=None, metrics={})


def burn_stage(context: Context, state: Warmup) -> Warmup:
    """``count`` draws under the frozen mixture, none of them kept."""
    assert state.mixture is not None
    if state.count == 0 or context.hurry:
        return replace(state, stage="done", metrics={})
    kernel = make_kernel(context.sampler.kernel, state.mixture, context.sampler.step_variance)
    draws = min(state.count, max(min(2**22 // (context.num_chains * context.dim), 32), 1))
    block = context.move(kernel, state.x, state.log_p, draws)
    metrics = {"log_density": float(block.log_p[-1].median())}
    return replace(state, x=block.x[-1], log_p=block.log_p[-1], count=state.count - draws, metrics=metrics)


STAGES: dict[str, Callable[[Context, Warmup], Warmup]] = {
    "climb": climb_stage,
    "temper": temper_stage,
    "join": join_stage,
    "settle": settle,
    "refine": refine_stage,
    "freeze": freeze_stage,
    "burn": burn_stage,
    "adapt": adapt_stage,
}
