"""``sample``, the entry point."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from .engine.request import Request
from .mixtures.mixture import Mixture
from .options import Execution, Output, Sampler, Stop
from .results.result import Result
from .runs.call import Call, carrying_result
from .targets.binding import bind


def sample(
    target: Any,
    dim: int | None = None,
    *,
    prior: Any = None,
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
        prior: makes the target a log-likelihood. A function from the unit cube to the parameters; or a list, or a dict
            by name, of SciPy or torch distributions.
        init: a ``[num_chains, dim]`` tensor or a torch distribution, in the user's coordinates. Default: a Pyro
            model's prior, else a broad normal.
        bounds: a ``(low, high)`` pair for each coordinate; either may be infinite or None.
        periodic: the numbers of the coordinates that are angles, whose bounds span one turn.
        names: a name for each coordinate, which makes each a site of its own. Default: one site, ``"x"``.
        num_chains: over all ranks. Default: the rows of ``init``, else 1,024; or fewer, where evaluations are
            costly or capped, or only gradients move the chains.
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
        dtype: in which draws are returned, and the target is evaluated unless that is too coarse. Default: ``init``'s,
            else torch's default; or float64, if the bounds, starts, priors or data lie too far from zero for float32.
        progress: show a progress bar.

    Raises:
        InputError: for anything given that cannot work. This and any other error, or an interrupt, has the draws so
            far as its ``result``, or None there.
    """
    with carrying_result():
        request = Request.checked(
            init=init, num_chains=num_chains, num_samples=num_samples, warmup_steps=warmup_steps, kernel=kernel,
            mixture=mixture, sampler=sampler, exploration=exploration, stop=stop, output=output, execution=execution,
            seed=seed,
        )  # fmt: skip
    binding = partial(bind, target, dim, request.init, bounds, periodic, names, device, prior=prior)
    return Call(request, binding, dtype, progress).run()
