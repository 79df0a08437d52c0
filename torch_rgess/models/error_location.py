"""Which line of a model is at fault, and why."""

import inspect
import linecache
import re
import sysconfig
import traceback
from collections.abc import Callable, Iterable
from types import FrameType
from typing import Any

from pyro.poutine.messenger import Messenger

from ..errors import first_line

_LIBRARIES = {"torch", "pyro", "torch_rgess", "numpy", "scipy", "pandas", "opt_einsum"}
_STANDARD, _INSTALLED = sysconfig.get_path("stdlib"), ("site-packages", "dist-packages")
_CAUSES = {  # by the text of vmap's error: what the line does, and what to do about it
    r"random": ("draws random numbers", "Draw them once, outside the model, or with pyro.sample."),
    r"batch.?norm": ("updates a module's running statistics", "Call .eval() on the module."),
    r"control flow": ("branches on a latent", "torch.where can replace an `if` on a latent."),
    r"\.item\(\)": ("takes a Python number from a latent", "Keep it a tensor: use torch's functions, not math's."),
    r"data pointer|numpy|storage": ("takes a latent out of torch", "Use torch's functions, not NumPy's or lists."),
    r"dynamic shape|boolean mask": ("picks elements by a latent", "Use torch.where, which keeps the shape."),
    r"autograd\.Function": ("calls an autograd.Function", "Give it setup_context and generate_vmap_rule = True."),
}


def locate_error(error: Exception, lines: Callable[[], dict[str, str]]) -> tuple[str, str]:
    """What went wrong where, and any advice. ``lines`` gives the place of each site."""
    frames = list(traceback.walk_tb(error.__traceback__))
    site, place = getattr(error, "rgess_site", None), _users_line(reversed(frames))
    known = next((words for text, words in _CAUSES.items() if re.search(text, str(error), re.IGNORECASE)), None)
    cause, advice = known or (f"gives {first_line(error)[:120]}", "")
    if place is None and site is not None:
        return f"the density of site {site!r}, at {lines().get(site)}, {cause}", ""
    # Past our own interceptors, the innermost frame is the one that made the call.
    caller = next((frame for frame, _ in reversed(frames) if _package(frame) not in ("torch_rgess", "torch")), None)
    if place is not None and caller is not None and _package(caller) == "pyro":
        return f"{place} calls Pyro's {caller.f_code.co_qualname}, which {cause}", ""
    return f"{place or 'the model'} {cause}", advice


class SiteLines(Messenger):
    """Notes the user's line of each sample site."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: dict[str, str] = {}

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        self.lines[msg["name"]] = _users_line(traceback.walk_stack(inspect.currentframe())) or "an unknown line"


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__")).partition(".")[0]


def _users_line(frames: Iterable[tuple[FrameType, int]]) -> str | None:
    for frame, number in frames:
        path = frame.f_code.co_filename
        standard = path.startswith((_STANDARD, "<frozen")) and not any(part in path for part in _INSTALLED)
        if _package(frame) not in _LIBRARIES and not standard:
            text = linecache.getline(path, number).strip()
            return f"{path}, line {number}" + f" (`{text}`)" * bool(text)
    return None
