"""Every choice that a run makes for itself: at its start, and again if warm-up turns to gradients."""

import math
import os
import secrets
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Generator, Tensor

from ..errors import InputError
from ..mixtures.mixture import Mixture
from ..options import Sampler
from ..support import devices
from ..support.graphs import cuda
from ..support.randomness import make_generator
from ..support.ranks import Group
from ..support.usage import Spent
from ..targets.base import Target
from ..targets.density import Density
from ..targets.starting import finite_starts, first_starts
from ..warmup.adaptation.trajectory_length import MOST_LEAPFROG_STEPS
from ..warmup.budget import Budget, affordable_share, affords_covariances
from ..warmup.population import Population
from . import costs
from .caps import Caps
from .first_state import Route, first_state
from .layout import Layout, kept_sites
from .length import Length
from .request import Request
from .state import State

DEFAULT_CHAINS = 1024
FEW_CALLS_CHAINS = 32  # few, since each needs twenty effective draws to be judged
FEW_CALLS_STARTS = 64  # enough to show the region of the start
FULL_WARMUP = 2**19  # evaluations: a lower cap would often cut short a warm-up of the usual budget
DEMANDED_CHAINS, USED_EACH = 128, 8  # where few draws will be used: the least, and the draws taken from each
CHAIN_ROWS = 256  # that a cap must hold for each chain
FEW_CHAINS = 64  # without jumps each chain needs its own burn-in and a longer run, which a CPU pays for chain by chain


@dataclass(frozen=True)
class Plan:
    request: Request
    layout: Layout  # with the number of chains and the seed
    route: Route  # through warm-up
    length: Length
    budget: Budget  # of warm-up, before any cap
    room: int | None  # the draws for each chain that fit in memory; None if they go to a folder
    block_draws: int
    compiles: bool  # the tick, if it can

    @property
    def adapts(self) -> bool:
        """Whether the mixture is still refitted while draws are kept."""
        sampler = self.request.sampler
        return self.route == "paper" and (sampler.keep_adapting or sampler.kernel == "gess")


def make_plan(request: Request, target: Target, group: Group) -> tuple[Plan, Density, Generator, State]:
    """The plan, with the density that it measured at the starts, the run's generator and its first state."""
    sampler, output, execution = request.sampler, request.output, request.execution
    seed = int(group.decide(lambda: secrets.randbits(63)) if request.seed is None else request.seed)
    chains = _count_chains(request, group)
    mixture = _fixed_mixture(request.mixture, sampler, target)
    route = _route(request, mixture)
    layout = Layout(*kept_sites(target.columns, output), target.columns.observed, chains, seed, target.columns.coords)

    # What cannot fit is refused before the target is called, and so before it is known to be costly.
    length = Length(request.num_samples, request.stop, chains, costly=False, demand=target.demand or 0)
    spares = request.may_keep_fewer and not devices.is_accelerator(target.device)
    hopeful = spares and not target.opaque and not affords_covariances(target.dim)
    least = replace(length, chains=FEW_CHAINS, leapfrog_steps=MOST_LEAPFROG_STEPS) if hopeful else length
    room = _room(request, layout, least, target, group)

    density, generator = Density(target, execution.chunk_rows), make_generator(seed, target.device, group.rank)
    caps = Caps(request.stop, group, target.usage)
    with caps.keeping(group.size * density.rows):
        chains, x, log_p = _started(request, route, chains, density, generator, group)
    layout, length = replace(layout, num_chains=chains), replace(length, chains=chains, few_calls=density.few_calls)
    density.compacts = costs.compacts(execution, density)
    replayable = target.traceable and target.may_record and not density.compacts  # a graph replays a recording
    density.graphs.enabled = cuda.can_capture(target.device) and replayable
    fewest = min(max(FEW_CHAINS, 4 * group.size), chains) if spares else chains
    ess = length.ess or chains * length.most / 2
    budget = Budget.of(
        density, sampler, request.exploration, request.warmup_steps, wanted_ess=ess, chains=chains, fewest_chains=fewest
    )
    _check_gradients(density, budget)
    _check_fit(density, budget, route)
    if density.few_calls or (hopeful and not budget.may_use_hmc):
        room = _room(request, layout, length, target, group)

    length = replace(length, costly=target.pointwise, share=budget.share)
    share = group.share_of(chains, 0)  # the largest, so that all ranks plan alike
    waits = not density.compacts or bool(execution.compile)
    block = costs.block_draws(density, share, waits, sum(site.size for site in layout.derived), output.thin)
    compiles = _compiles(request, density, share, length.first * output.thin)
    plan = Plan(request, layout, route, length, budget, room, block, compiles)
    starts = Population(x, log_p, density.coordinates, mixture)
    try:
        with caps.keeping(group.size * density.rows):
            return plan, density, generator, first_state(request, route, starts, density, budget, generator, group)
    except Spent:
        raise InputError("The cap in stop has no room to start the chains under this mixture. Raise it.") from None


def _started(
    request: Request, route: Route, chains: int, density: Density, generator: Generator, group: Group
) -> tuple[int, Tensor, Tensor]:
    """The number of chains and this rank's starts. Only the first calls show whether each is costly."""
    own = isinstance(request.init, Tensor)
    # A search wants many starts even if few chains are asked for, and no more than these if many are.
    starts = DEFAULT_CHAINS if request.may_keep_fewer or (route == "search" and not own) else chains
    costs.check_start_memory(group.share_of(starts), density.target.dim, density.target.device)
    x = first_starts(density, request.init, group.share_of(starts), generator, group.rows_of(chains))
    density.few_calls = group.decide(lambda: _has_few_calls(request, route, density.target))
    if request.num_chains is None and not own:
        chains = _default_chains(request, density, group)
    if not own and (route != "search" or density.few_calls):
        x = x[: group.share_of(max(FEW_CALLS_STARTS, 4 * group.size) if route == "search" else chains)]
    return chains, *finite_starts(density, request.init, x, generator, group)


def for_sampling(plan: Plan, population: Population, density: Density, group: Group) -> Plan:
    """The plan for the move that warm-up ended on."""
    request, hmc, chains = plan.request, population.hmc, int(group.total(len(population.x))[0])
    layout, length = replace(plan.layout, num_chains=chains), replace(plan.length, chains=chains)
    if hmc is not None:
        length = replace(length, leapfrog_steps=hmc.leapfrog_steps, transformed=bool(population.coordinates.transform))
    labellings = 1 if population.coordinates.domain is None else 2
    plan = replace(plan, layout=layout, length=length)
    if hmc is not None or labellings > 1 or not affords_covariances(density.dim):
        plan = replace(plan, room=_room(request, layout, length, density.target, group, labellings))
    if hmc is None:
        return replace(plan, compiles=plan.compiles and (population.batches is None or bool(request.execution.compile)))
    derived, calls = sum(site.size for site in layout.derived), hmc.leapfrog_steps + 1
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


def _check_gradients(density: Density, budget: Budget) -> None:
    if budget.sampler.gradients and density.vetted and not budget.may_use_hmc:
        cause = "it has periodic coordinates" if density.differentiable else "autograd does not work on it"
        raise InputError(f"gradients=True cannot be used on this target, since {cause}. Leave gradients unset.")


def _check_fit(density: Density, budget: Budget, route: Route) -> None:
    """Refuse a warm-up that cannot fit in memory. One without full covariances needs less than its chains will."""
    matrices, particles = budget.sampler.components or 1 if route == "paper" else 1, 0
    if route == "search" and density.vetted:
        if not budget.affords_covariances():
            return
        matrices, particles = budget.optimisations(0), round(budget.population * budget.exploration)
    if route != "given":
        costs.check_fit_memory(matrices, particles, budget.dim, density.target.device)


def _has_few_calls(request: Request, route: Route, target: Target) -> bool:
    if request.thrifty is not None:
        return request.thrifty
    if route in ("paper", "none") or request.sampler.kernel != "rgess":
        return False
    if request.sampler.thrifty is not None:
        return request.sampler.thrifty
    capped = (request.stop.evaluations or math.inf) < FULL_WARMUP and route == "search"
    return target.pointwise or capped


def _default_chains(request: Request, density: Density, group: Group) -> int:
    fewest, cap = max(FEW_CALLS_CHAINS, 4 * group.size), request.stop.evaluations or math.inf
    if density.few_calls and (density.target.pointwise or request.sampler.thrifty):
        return fewest
    if (demand := density.target.demand) is not None and request.sampler.schedule == "auto":
        return min(max(2 ** (max(demand - 1, 0) // USED_EACH).bit_length(), DEMANDED_CHAINS, fewest), DEFAULT_CHAINS)
    # Whoever sets the chains' length counts on their usual number.
    shrinks = request.num_samples is None and request.sampler.schedule == "auto"
    most = DEFAULT_CHAINS * (affordable_share(density) if shrinks else 1)
    return max(2 ** int(math.log2(min(max(cap / CHAIN_ROWS, 1), most))), fewest)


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
    return mixture.to(target.device)
