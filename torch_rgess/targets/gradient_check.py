"""A gradient from the user's own code, compared once with central differences."""

import torch
from torch import Tensor

from ..errors import InputError
from .density import Density

POINTS, DIRECTIONS = 4, 32  # in more dimensions than that, coordinates share a direction
STEP = 1e-4
TOLERANCE = 0.02  # relative. A gradient this rough costs a few rejections, and biases nothing
MARGIN = 20.0  # times the differences' own error, which two step sizes show


def check_gradient(density: Density, z: Tensor) -> None:
    """Raise if the gradient is wrong at two of a few points, and name the coordinate. A kink may spoil one."""
    z = z.unique(dim=0)[:POINTS]
    z = torch.cat([z, z[:1] + 0.01 * torch.arange(1, POINTS - len(z) + 1).to(z)[:, None]])
    gradient, columns = density.with_gradient(z)[1], torch.arange(density.dim, device=z.device)
    for _ in range(density.dim.bit_length()):  # each pass keeps a part of the columns
        parts = columns.tensor_split(min(len(columns), DIRECTIONS))
        directions = torch.stack([z.new_zeros(density.dim).index_fill(0, part, 1.0) for part in parts])
        given, differenced, wrong = _compared(density, z, gradient, directions)
        count, worst = wrong.sum(0).max(0)
        if count < 2:
            return
        if len(columns := parts[worst]) == 1:
            row, target = int(wrong[:, worst].byte().argmax()), density.target
            plain = target.space.reach[columns[0]].isinf()
            raise InputError(
                f"The gradient is wrong in {target.space.labels()[columns[0]]}: at {density.show(z[row][None])} it "
                f"gives a slope of {given[row, worst]:.4g}, and differences give {differenced[row, worst]:.4g}"
                f"{'' if plain else ', on the unconstrained scale'}. Correct it, or pass gradient=False."
            )


def _compared(density: Density, z: Tensor, gradient: Tensor, directions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The two slopes, and whether they differ; each ``[points, directions]``."""
    # Uneven, or errors of opposite sign in two coordinates would cancel.
    uneven = 1 + torch.arange(density.dim).to(z).sin() / 2 * (directions.sum(1, keepdim=True) > 1)
    ways = directions * uneven
    step = STEP * (1 + 1e-4 * (z.abs() @ directions.T))
    offsets = z.new_tensor([1.0, -1.0, 2.0, -2.0])[:, None, None, None] * step[..., None] * ways
    values = density.explore((z[:, None] + offsets).flatten(0, 2)).view(4, len(z), -1)
    near, far = (values[0] - values[1]) / (2 * step), (values[2] - values[3]) / (4 * step)
    given = gradient.nan_to_num(0.0) @ ways.T
    error = (near - far).abs() + torch.finfo(density.target.dtype).eps * (1 + values[0].abs()) / step
    size = (given.abs() + near.abs()) / 2
    return given, near, (given - near).abs() > TOLERANCE * size + MARGIN * error
