"""The places where torch's and Pyro's own code branches on a tensor, and how a whole batch can get past each.

They are known by function and by the text of the line. One that a new release rewrites is no longer found, and its
model then takes the slow path, which is still right.
"""

import inspect
import linecache
from typing import NamedTuple


class Branch(NamedTuple):
    text: str  # part of the line
    answer: bool  # to give the `if`
    rejects: bool  # the other answer raises, so a row that would give it is rejected. Otherwise this one suits any row


_BRANCHES = {
    "torch.distributions.distribution.Distribution.__init__": [Branch("valid", True, rejects=True)],
    "torch.distributions.distribution.Distribution._validate_sample": [Branch("valid", True, rejects=True)],
    "torch.distributions.constraints._PositiveDefinite.check": [Branch("sym_check.all()", True, rejects=False)],
    "torch.distributions.wishart.Wishart.__init__": [
        Branch("self.df.le(", False, rejects=True),
        Branch("self.df.lt(", False, rejects=False),  # a warning
    ],
    "pyro.distributions.sine_skewed.SineSkewed.__init__": [Branch("skewness.abs()", False, rejects=False)],  # the same
    # Shortcuts past an interpolation, which changes nothing where it is not needed.
    "pyro.distributions.stable._standard_stable": [Branch("near_hole.any()", True, rejects=False)],
    "pyro.infer.reparam.stable._safe_shift": [Branch("near_hole.any()", True, rejects=False)],
    "pyro.infer.reparam.stable.SymmetricStableReparam.apply": [Branch("assert (z >= 0)", True, rejects=True)],
}


def calling_branch() -> Branch | None:
    """The known branch that made the torch call which is being intercepted, if it is one."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back
    while frame is not None and frame.f_code.co_name in ("__torch_function__", "handle_torch_function"):
        frame = frame.f_back
    if frame is None or not (known := _BRANCHES.get(f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname}")):
        return None
    line = linecache.getline(frame.f_code.co_filename, frame.f_lineno)
    return next((branch for branch in known if branch.text in line), None)
