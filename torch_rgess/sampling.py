"""``sample``: check what the user gave, set the run up, drive it, and return the result."""

import secrets
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any

import torch

from .engine import plan as planning
from .engine.drawing import Drawer, State
from .engine.driver import Driver
from .engine.observer import InMemory, Observer
from .errors import InputError, SamplingWarning, check_amount, check_count
from .mixtures.mixture import Mixture
from .options import Execution, Output, Sampler, Stop
from .results.loading import StoredDraws
from .results.result import Layout, Result
from .runs.folder import RunFolder
from .runs.interrupts import Interrupts
from .runs.progress import Progress
from .support.randomness import make_generator
from .support.ranks import Group
from .targets.base import Target
from .targets.binding import as_init, bind
from .targets.density import Density
from .targets.starting import draw_starts
from .warmup.stages import first_state
from .warmup.state import Context

DEFAULT_CHAINS = 1024


def sample(
    target: Any,
    dim: int | None = None,
    *,
    init: Any = None,
    bounds: Any = None,
    periodic: Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    num_chains: int | None = None,
    num_samples: int | None = None,
    warmup_steps: int | None = None,
    kernel: str | None = None,
    mixture: Mixture | None = None,
    sampler: str | Sampler = "auto",
    exploration: float = 1.0,
    stop: Stop | None = None,
    output: Output | None = None,
    execution: Execution | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    progress: bool = True,
) -> Result:
    """Draw from a posterior.

    Args:
        target: a function ``[n, dim] -> [n]`` of log-densities, a ``PyroTarget``, a ``NumpyTarget`` or a
            ``GaussianPriorTarget``.
        dim: the number of coordinates; a Pyro model needs none.
        init: a ``[num_chains, dim]`` tensor or a torch distribution, in the user's coordinates. Default: a Pyro
            model's prior, else a broad normal.
        bounds: a ``(low, high)`` pair for each coordinate; either may be infinite or None.
        periodic: the numbers of the coordinates that are angles, whose bounds span one turn.
        names: a name for each coordinate, which makes each a site of its own. Default: one site, ``"x"``.
        num_chains: over all ranks. Default: the rows of ``init``, else 1,024.
        num_samples: kept draws for each chain. Default: until they are enough, 100 to 1,000 with 1,024 chains.
        warmup_steps: draws for each chain before any is kept, not counting exploration. Default: automatic.
        kernel: ``"rgess"``, ``"published"``, ``"ess"``, ``"gess"``, ``"regional_mh"`` or ``"random_walk"``.
            Default: the sampler's, which for ``"auto"`` is ``"rgess"``.
        mixture: a fixed pseudo-prior on the unconstrained coordinates, which is not adapted.
        sampler: a name such as ``"em_tmrgess"``, or a ``Sampler``.
        exploration: multiplies the effort spent looking for modes.
        stop: an ESS to reach, and caps on time and evaluations.
        output: a run folder, resuming, thinning, and the sites to keep.
        execution: the schedule, compiling, and running across ranks.
        seed: of the run's private generator. Default: a fresh one, reported as ``result.seed``.
        device: default: the best that the target's tensors allow.
        dtype: in which the target is evaluated and draws are returned. Default: ``init``'s, else torch's default.
        progress: show a progress bar.
    """
    stop, output = _option("stop", stop, Stop), _option("output", output, Output)
    execution = _option("execution", execution, Execution)
    sampler = Sampler.named(sampler) if isinstance(sampler, str) else _option("sampler", sampler, Sampler)
    sampler = replace(sampler, kernel=sampler.kernel if kernel is None else kernel)
    for name, value, least in [
        ("num_chains", num_chains, 1),
        ("num_samples", num_samples, 1),
        ("warmup_steps", warmup_steps, 0),
        ("seed", seed, 0),
    ]:
        check_count(name, value, least, optional=True)
    check_amount("exploration", exploration)
    init = as_init(init)
    group = Group(distributed=execution.distributed)

    with ExitStack() as stack, torch.no_grad(), group.failing_together():
        bound = bind(target, dim, init, bounds, periodic, names, device, dtype)
        stack.callback(bound.close)
        group.device = bound.device
        folder = None if output.folder is None else stack.enter_context(RunFolder(output, group))
        earlier = {} if folder is None else folder.earlier_settings()
        if seed is None:
            seed = group.decide(lambda: earlier.get("seed", secrets.randbits(63)))
        chains = _count_chains(num_chains or earlier.get("num_chains"), init, sampler, group)
        mixture = _fixed_mixture(mixture, sampler, bound)
        doubts = _notices(sampler, mixture, warmup_steps, bound)

        density = Density(bound, execution.chunk_rows)
        generator = make_generator(int(seed), bound.device, group.rank)
        length = planning.Length(num_samples, stop, chains, costly=False)
        planning.check_device_memory(group.share_of(chains), bound.dim, 4, bound.device)
        room = group.decide(lambda: _room(bound, output, chains, length.first))
        # Exploration wants many starts even if few chains are asked for, and no more than these if many are.
        explores = mixture is None and sampler.schedule == "auto" and warmup_steps != 0
        starts = DEFAULT_CHAINS if explores and not isinstance(init, torch.Tensor) else chains
        x, log_p = draw_starts(density, init, group.share_of(starts), generator, group.rows_of(chains))
        length = replace(length, costly=bound.pointwise)

        schedule = planning.eager_schedule(execution, density)
        context = Context(density, generator, group, sampler, schedule, exploration, chains, warmup_steps)
        drawer = Drawer(context, execution, output, mixture is not None, length.first * output.thin)
        state = State(replace(first_state(context, x, log_p, mixture), doubts=doubts), length.first)
        layout = Layout(drawer.latents, drawer.derived, bound.observed, chains, int(seed))

        memory = InMemory()
        observers: list[Observer] = [memory if folder is None else folder]
        if folder is not None:
            settings = {
                "num_chains": chains,
                "seed": int(seed),
                "ranks": group.size,
                "device": bound.device.type,
                "dtype": str(bound.dtype),
                "sampler": asdict(sampler),
                "fixed_mixture": mixture is not None,
                "warmup_steps": warmup_steps,
                "exploration": exploration,
                "thin": output.thin,
                "sites": [site.name for site in [*drawer.latents, *drawer.derived]],
            }
            state = folder.begin(state, settings, layout, length, asdict(execution), density)
            if output.tensorboard:
                from .runs.tensorboard import Board  # takes a second to import

                observers.append(stack.enter_context(Board(folder, layout, settings, bound)))
        observers.append(stack.enter_context(Progress(progress and group.rank == 0, state)))

        driver = Driver(context, drawer, length, state, room)
        report = driver.run(observers, stack.enter_context(Interrupts(folder is not None)))
        state = driver.state
        draws = memory.joined(group) if folder is None else StoredDraws(folder.path, state.blocks, group.size)

    result = Result(layout, report, state.warmup.mixture, state.history, draws, bound.data, bound)
    if group.rank == 0:
        for message in result.warnings:
            warnings.warn(message, SamplingWarning, stacklevel=2)
    return result


def _option(name: str, value: Any, cls: type) -> Any:
    if value is not None and not isinstance(value, cls):
        raise InputError(f"{name} must be an rg.{cls.__name__}(...); got {value!r}.")
    return cls() if value is None else value


def _count_chains(asked: int | None, init: Any, sampler: Sampler, group: Group) -> int:
    rows = len(init) if isinstance(init, torch.Tensor) else None
    chains = int(asked or rows or DEFAULT_CHAINS)
    if rows not in (None, chains):
        raise InputError(f"init has {rows} rows but num_chains is {chains}. Its shape must be [num_chains, dim].")
    least = group.size * (4 if sampler.schedule == "paper" and sampler.kernel == "gess" else 1)
    if chains < least:
        raise InputError(f"num_chains is {chains}, but this sampler on {group.size} rank(s) needs at least {least}.")
    return chains


def _fixed_mixture(mixture: Any, sampler: Sampler, target: Target) -> Mixture | None:
    if mixture is None:
        return target.prior if sampler.kernel == "ess" else None
    if not isinstance(mixture, Mixture):
        raise InputError(f"mixture must be an rg.Mixture(weights, means, covariances); got {type(mixture).__name__}.")
    if mixture.dim != target.dim:
        raise InputError(
            f"The mixture has dim {mixture.dim}, but the target has {target.dim} unconstrained coordinates."
        )
    if sampler.kernel in ("ess", "gess") and (len(mixture) > 1 or (sampler.kernel == "ess" and mixture.df is not None)):
        one = "Gaussian" if sampler.kernel == "ess" else "component"
        target.cautions.append(f"kernel={sampler.kernel!r} uses one {one}, so the mixture was merged into one.")
    return mixture.to(target.device)


def _notices(sampler: Sampler, mixture: Mixture | None, warmup_steps: int | None, target: Target) -> list[str]:
    """Add the cautions that the settings alone call for, and return the doubts."""
    if mixture is None and (sampler.schedule == "paper" or warmup_steps == 0):
        target.cautions.append(
            "This run did not search for modes, so any that its chains did not reach are missing without a sign. "
            "The default sampler, with automatic warm-up, searches."
        )
    if mixture is None and sampler.keep_adapting and sampler.kernel != "gess":
        target.cautions.append(
            "The mixture was refitted to the chains while their draws were kept, which biases them, the more the "
            "fewer chains there are. Set keep_adapting=False for exact draws."
        )
    if sampler.kernel != "published":
        return []
    return [
        'kernel="published" is biased: it does not leave the target invariant. Use the default, "rgess", for results.'
    ]


def _room(target: Target, output: Output, chains: int, draws: int) -> int | None:
    """How many draws for each chain fit in memory, or None if they go to a folder. Refuses if ``draws`` do not."""
    latents, derived = planning.kept_sites(target, output)
    if output.folder is not None:
        return None
    # 12 bytes of statistics go with each draw; joining the blocks at the end takes half as much again.
    each = 1.5 * chains * (target.dtype.itemsize * sum(site.size for site in [*latents, *derived]) + 12)
    remedy = "Store them with output=rg.Output(folder=...), keep fewer with its thin= or sites=, or lower num_samples."
    planning.check_memory(each * draws, f"Keeping {draws:,} draws of {chains:,} chains", remedy)
    return max(int(planning.usable_memory() / each), draws)
