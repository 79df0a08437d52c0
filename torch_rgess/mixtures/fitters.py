"""The fitters by name."""

from .em import fit_em
from .moments import Fitter
from .stochastic import fit_stochastic
from .variational import fit_variational

FITTERS: dict[str, Fitter] = {"em": fit_em, "vi": fit_variational, "sa": fit_stochastic}
