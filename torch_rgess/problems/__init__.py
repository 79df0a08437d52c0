"""The built-in targets."""

from .base import Problem
from .fetal_deaths import LITTER_CELLS, litters
from .forest_cover import accuracy, covtype, covtype_split, maximum_likelihood
from .gaussians import FOUR_MEANS, four_modes
from .radial_velocity import planets

__all__ = [
    "FOUR_MEANS",
    "LITTER_CELLS",
    "Problem",
    "accuracy",
    "covtype",
    "covtype_split",
    "four_modes",
    "litters",
    "maximum_likelihood",
    "planets",
]
