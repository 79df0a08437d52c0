"""Every choice that a run makes for itself: at its start, and again if warm-up turns to gradients."""

import math
import os
import secrets
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Generator, Tensor

from ..errors import InputError
from ..kernels.schedules import never_waiting
from ..mixtures.mixture import Mixture
from ..options import Sampler
from ..support.budget import Spent
from ..support.graphs import cuda
from ..support.randomness import make_generator
from ..support.ranks import Group
from ..targets.base import Target
from ..targets.density import Density
from ..targets.starting import finite_starts, first_starts
from ..warmup.context import FEW_CHAINS, MANY_DIMENSIONS, Context, can_spare_chains
from ..warmup.given import with_tuning
from ..warmup.gradient.tune import MOST_LEAPFROG_STEPS
from ..warmup.order import Route
from ..warmup.search.rounds import first_optimisations
from ..warmup.stage import Population
from . import costs
from .caps import Caps
from .layout import Layout, kept_sites
from .length import Length
from .request import Request

DEFAULT_CHAINS = 1024
THRIFTY_CHAINS = 32  # few, since each needs twenty effective draws to be judged
THRIFTY_STARTS = 64  # enough to show the region of the start
FULL_WARMUP = 2**19  # evaluations: a lower cap would often cut short the warm-up that is not thrifty
DEMANDED_CHAINS, USED_EACH = 128, 8  # where few draws will be used: the least, and the draws taken from each
CHAIN_ROWS = 256  # that a cap must hold for each chain


@dataclass(frozen=True)
class Plan:
    request: Request
    layout: Layout  # with the number of chains and the seed
    route: Route  # through warm-up
    length: Length
    room: int | None  # the draws for each chain that fit in memory; None if they go to a folder
    block_draws: int
    compiles: bool  # the tick, if it can

    @property
    def adapts(self) -> bool:
        """Whether the mixture is still refitted while draws are kept."""
        sampler = self.request.sampler
        return self.route == "paper" and (sampler.keep_adapting or sampler.kernel == "gess")


def make_plan(request: Request, target: Target, group: Group) -> tuple[Plan, Context, Population]:
    """The plan, with the context and the starts that it was made on: the target's cost is measured at the starts."""
    sampler, output, execution = request.sampler, request.output, request.execution
    seed = int(group.decide(lambda: secrets.randbits(63)) if request.seed is None else request.seed)
    chains = _count_chains(request, group)
    mixture = _fixed_mixture(request.mixture, sampler, target)
    route = _route(request, mixture)
    layout = Layout(*kept_sites(target, output), target.observed, chains, seed)

    # What cannot fit is refused before the target is called, and so before it is known to be costly.
    length = Length(request.num_samples, request.stop, chains, costly=False, demand=target.demand or 0)
    hopeful = request.may_keep_fewer and can_spare_chains(target)
    room = _room(
        request,
        layout,
        replace(length, chains=FEW_CHAINS, leapfrog_steps=MOST_LEAPFROG_STEPS) if hopeful else length,
        target,
        group,
    )

    density, generator = Density(target, execution.chunk_rows), make_generator(seed, target.device, group.rank)
    doubts = _notices(sampler, route, target)
    caps = Caps(request.stop, group, target.budget)
    with caps.keeping(group.size * density.rows):
        chains, x, log_p = _started(request, route, chains, density, generator, group)
    layout, length = replace(layout, num_chains=chains), replace(length, chains=chains, thrifty=density.thrifty)
    schedule = costs.eager_schedule(execution, density)
    density.graphs.enabled = cuda.can_capture(target.device) and target.traceable and schedule is never_waiting
    density.graphs.enabled &= target.may_record  # a graph replays a recording
    context = Context(
        density, generator, group, sampler, schedule, request.exploration, chains, request.warmup_steps,
        request.may_keep_fewer, length.ess or chains * length.most / 2,
    )  # fmt: skip
    _check_gradients(context)
    _check_fit(context, route)
    if density.thrifty or (hopeful and not context.may_use_hmc):
        room = _room(request, layout, length, target, group)
    population = Population(x, log_p, mixture, target.branch_cuts, doubts=doubts)
    if request.mixture is not None:
        try:
            with caps.keeping(group.size * density.rows):
                population = with_tuning(context, population, request.mixture.tuning, request.init is None)
        except Spent:
            raise InputError("The cap in stop has no room to start the chains under this mixture. Raise it.") from None

    length = replace(length, costly=target.pointwise)
    share = group.share_of(chains, 0)  # the largest, so that all ranks plan alike
    waits = schedule is never_waiting or bool(execution.compile)
    block = costs.block_draws(density, share, waits, sum(site.size for site in layout.derived), output.thin)
    compiles = _compiles(request, density, share, length.first * output.thin)
    return Plan(request, layout, route, length, room, block, compiles), context, population


def _started(
    request: Request, route: Route, chains: int, density: Density, generator: Generator, group: Group
) -> tuple[int, Tensor, Tensor]:
    """The number of chains and this rank's starts. Only the first calls show whether the run is to be thrifty."""
    own = isinstance(request.init, Tensor)
    # A search wants many starts even if few chains are asked for, and no more than these if many are.
    starts = DEFAULT_CHAINS if request.may_keep_fewer or (route == "search" and not own) else chains
    costs.check_start_memory(group.share_of(starts), density.target.dim, density.target.device)
    x = first_starts(density, request.init, group.share_of(starts), generator, group.rows_of(chains))
    density.thrifty = group.decide(lambda: _is_thrifty(request, route, density.target))
    if request.num_chains is None and not own:
        chains = _default_chains(request, density, group)
    if not own and (route != "search" or density.thrifty):
        x = x[: group.share_of(max(THRIFTY_STARTS, 4 * group.size) if route == "search" else chains)]
    return chains, *finite_starts(density, request.init, x, generator, group)


def for_sampling(plan: Plan, context: Context, population: Population) -> Plan:
    """The plan for the move that warm-up ended on."""
    tuning, labellings = population.tuning, 1 if population.domain is None else 2
    request, density, group, chains = plan.request, context.density, context.group, context.chains_under(tuning)
    layout = replace(plan.layout, num_chains=chains)
    length = replace(plan.length, chains=chains)
    if tuning.hmc is not None:
        length = replace(
            length, leapfrog_steps=tuning.hmc.leapfrog_steps, costly=length.costly or context.dim > MANY_DIMENSIONS
        )
    if tuning.batches is not None and not request.execution.compile:
        plan = replace(plan, compiles=False)
    if tuning.hmc is None and labellings == 1 and not (request.may_keep_fewer and can_spare_chains(density.target)):
        return plan
    room = _room(request, layout, length, density.target, group, labellings)
    plan = replace(plan, layout=layout, length=length, room=room)
    if tuning.hmc is None:
        return plan
    derived, calls = sum(site.size for site in layout.derived), tuning.hmc.leapfrog_steps + 1
    block = costs.block_draws(density, group.share_of(chains, 0), False, derived, request.output.thin, calls)
    return replace(plan, block_draws=block, compiles=False)


def _room(
    request: Request, layout: Layout, length: Length, target: Target, group: Group, labellings: int = 1
) -> int | None:
    costs.check_chain_memory(group.share_of(length.chains), target.dim, target.device)
    sites = [*layout.latents, *layout.derived] * labellings
    if request.output.folder is not None:
        if request.stop.seconds is None and request.stop.evaluations is None:  # or the run may end far sooner
            folder = Path(request.output.folder).expanduser()
            group.decide(
                lambda: costs.check_room_on_disk(folder, sites, target.draw_dtype, length.chains, length.first)
            )
        return None
    # Every rank ends with all the draws, and torchrun says how many share this machine.
    sites *= int(os.environ.get("LOCAL_WORLD_SIZE", 1)) if group.size > 1 else 1
    return group.decide(lambda: costs.room_in_memory(sites, target.draw_dtype, length.chains, length.first))


def _check_gradients(context: Context) -> None:
    if context.sampler.gradients and context.density.vetted and not context.may_use_hmc:
        cause = "it has periodic coordinates" if context.density.differentiable else "autograd does not work on it"
        raise InputError(f"gradients=True cannot be used on this target, since {cause}. Leave gradients unset.")


def _check_fit(context: Context, route: Route) -> None:
    """Refuse a warm-up that cannot fit in memory. One by gradients needs less than its chains will."""
    matrices, particles = context.sampler.components or 1 if route == "paper" else 1, 0
    if route == "search" and context.density.vetted:
        if context.may_use_hmc and context.dim > MANY_DIMENSIONS:
            return
        matrices, particles = first_optimisations(context), round(context.population * context.effort)
    if route != "given":
        costs.check_fit_memory(matrices, particles, context.dim, context.density.target.device)


def _is_thrifty(request: Request, route: Route, target: Target) -> bool:
    if request.thrifty is not None:
        return request.thrifty
    if route in ("paper", "none") or request.sampler.kernel != "rgess":
        return False
    if request.sampler.thrifty is not None:
        return request.sampler.thrifty
    capped = (request.stop.evaluations or math.inf) < FULL_WARMUP and route == "search"
    return target.pointwise or (capped and target.dim <= MANY_DIMENSIONS)


def _default_chains(request: Request, density: Density, group: Group) -> int:
    fewest, cap = max(THRIFTY_CHAINS, 4 * group.size), request.stop.evaluations or math.inf
    if density.thrifty and (density.target.pointwise or request.sampler.thrifty):
        return fewest
    if (demand := density.target.demand) is not None and request.sampler.schedule == "auto":
        return min(max(2 ** (max(demand - 1, 0) // USED_EACH).bit_length(), DEMANDED_CHAINS, fewest), DEFAULT_CHAINS)
    return max(2 ** int(math.log2(min(max(cap / CHAIN_ROWS, 1), DEFAULT_CHAINS))), fewest)


def _route(request: Request, mixture: Mixture | None) -> Route:
    if mixture is not None:
        return "given"
    if request.sampler.schedule == "paper":
        return "paper"
    return "none" if request.warmup_steps == 0 else "search"


def _compiles(request: Request, density: Density, chains: int, draws: int) -> bool:
    if request.execution.compile is not None:
        return request.execution.compile
    allowed = density.target.traceable and request.execution.schedule != "compacted"
    return allowed and costs.compiling_repays(density, chains, draws, request.stop.seconds or math.inf)


def _count_chains(request: Request, group: Group) -> int:
    init, sampler = request.init, request.sampler
    rows = len(init) if isinstance(init, torch.Tensor) else None
    chains = int(request.num_chains or rows or DEFAULT_CHAINS)
    if rows not in (None, chains):
        raise InputError(f"init has {rows} rows but num_chains is {chains}. Its shape must be [num_chains, dim].")
    least = group.size * (4 if sampler.schedule == "paper" and sampler.kernel == "gess" else 1)
    if chains < least:
        raise InputError(f"num_chains is {chains}, but this sampler on {group.size} rank(s) needs at least {least}.")
    return chains


def _fixed_mixture(mixture: Mixture | None, sampler: Sampler, target: Target) -> Mixture | None:
    if mixture is None:
        return target.prior if sampler.kernel == "ess" else None
    if mixture.dim != target.dim:
        raise InputError(
            f"The mixture has dim {mixture.dim}, but the target has {target.dim} unconstrained coordinates."
        )
    if sampler.kernel in ("ess", "gess") and (len(mixture) > 1 or (sampler.kernel == "ess" and mixture.df is not None)):
        one = "Gaussian" if sampler.kernel == "ess" else "component"
        target.cautions.append(f"kernel={sampler.kernel!r} uses one {one}, so the mixture was merged into one.")
    return mixture.to(target.device)


def _notices(sampler: Sampler, route: Route, target: Target) -> list[str]:
    """Add the cautions that the settings alone call for, and return the doubts."""
    if route in ("paper", "none"):
        target.cautions.append(
            "This run did not search for modes, so any that its chains did not reach are missing without a sign. "
            "The default sampler, with automatic warm-up, searches."
        )
    if route == "paper" and sampler.keep_adapting and sampler.kernel != "gess":
        target.cautions.append(
            "The mixture was refitted to the chains while their draws were kept, which biases them, the more the "
            "fewer chains there are. Set keep_adapting=False for exact draws."
        )
    if sampler.kernel != "published":
        return []
    return [
        'kernel="published" is biased: it does not leave the target invariant. Use the default, "rgess", for results.'
    ]
