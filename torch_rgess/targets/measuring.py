"""Measuring a target before a run: the cost of a row, the size of a chunk, and whether it has a gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..support import devices
from .density import Density
from .interceptors import Meter, NanForFailure


def measure(density: Density, z: Tensor) -> None:
    """Size the chunks, and see whether autograd works, from rows at which the target is finite."""
    target, cost = density.target, density.cost
    z = z[torch.arange(Meter.ROWS, device=z.device) % len(z)]
    if target.traceable:
        # Under vmap the meter sees each row's own sizes, and a large model's eager temporaries take much memory.
        metered = z[:1] if target.uniform else z
        density.usage.charge(len(metered))
        with NanForFailure(), cost:
            target.log_prob(metered)
        cost.work, cost.width = (each * target.fan_out for each in (cost.work, cost.width))
        target.opaque, density.graphs.work = cost.blind, cost.work
        singles, cost.singles = cost.singles.values(), {}
        if target.dtype == torch.float64:
            dense = [each for each in singles if each.layout == torch.strided and each.numel() and not each.is_meta]
            sizes = [each.detach().nan_to_num(0.0, 0.0, 0.0).abs().max().to(z.device) for each in dense]
            target.singles = torch.stack(sizes).unique().tolist() if sizes else []
        on_short_axes = not devices.is_accelerator(z.device) and 2 * cost.on_short_axes > cost.work
        if on_short_axes and target.by_column is not None:
            _try_by_column(density, z)
    if not density.chunk_is_fixed:
        # Nothing is known of an opaque function's memory, so it gets no more than a default population.
        density.chunk_rows = 1024 if target.opaque else density.rows_for(cost.width)
    # glibc returns freed blocks to the system, to be faulted in again for the next chunk, until it has seen a
    # larger one freed. This one is never touched, and makes a float64 logistic regression twice as fast.
    torch.empty(31 * 2**20, dtype=torch.uint8, device="cpu")
    if density.differentiable:
        try:
            density.differentiable = _has_gradient(density, *density.with_gradient(z))
        except (RuntimeError, NotImplementedError, TypeError):
            if target.gives_gradient:
                raise
            density.differentiable = False  # it detaches, calls NumPy, or uses a function with no derivative
    programs = [trace.program for trace in density.traces.values()]
    if len(programs) == 2 and all(programs) and not density.chunk_is_fixed:  # the value's and the gradient's
        density.recorded_rows = density.rows_for(max(each.width for each in programs if each))


def _has_gradient(density: Density, log_p: Tensor, gradient: Tensor) -> bool:
    lost = gradient[log_p.isfinite()].isnan()
    if lost.any(1).all() and len(lost):
        label = density.target.space.labels()[int(lost.sum(0).argmax())]
        density.target.cautions.append(
            f"The gradient is NaN in {label} at every start, so the run did without gradients, which is far slower "
            "in many dimensions. Look for a root, a log or a division at zero, as in (b * 0) ** 0.5, in the branch "
            "that a torch.where drops too."
        )
    return bool(gradient.isfinite().all(1).any())


def chunk_for(density: Density, function: Callable[[Tensor], object], rows: Tensor) -> int:
    """The rows to give at once to a function that runs a part of the target."""
    if density.chunk_is_fixed or not density.target.uniform:
        return density.chunk_rows
    with Meter() as cost:
        function(rows[:1].expand(Meter.ROWS, -1))
    return max(density.rows_for(cost.width), density.chunk_rows)


def _try_by_column(density: Density, z: Tensor) -> None:
    """Store the function's batch by column, if it can take that. A mixture of three then runs twice as fast."""
    density.target.by_column = True
    try:
        density(z)
    except RuntimeError:  # such as from a view that needs the usual order
        density.target.by_column = False
