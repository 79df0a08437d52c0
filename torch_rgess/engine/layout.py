"""Which sites a run keeps, and their shapes."""

from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..options import Output
from ..targets.sites import Columns, Site, labels_of

RELABELLED = "relabelled/"  # before the name of a field of draws, for the same in one copy of a symmetric posterior


@dataclass(frozen=True)
class Layout:
    latents: list[Site]  # the columns of the draws
    derived: list[Site]
    observed: list[Site]
    num_chains: int
    seed: int
    coords: dict[str, list[Any]] | None = None  # see Columns.coords

    def labels(self) -> list[str]:
        return labels_of(self.latents)


def kept_sites(columns: Columns, output: Output) -> tuple[list[Site], list[Site]]:
    """The latent and the derived sites that are kept."""
    names = [site.name for site in [*columns.sites, *columns.derived]]
    if unknown := [name for name in output.sites or [] if name not in names]:
        raise InputError(f"There is no site {unknown[0]!r} to keep. The sites are: {', '.join(names)}.")
    wanted = output.sites or names
    return [s for s in columns.sites if s.name in wanted], [s for s in columns.derived if s.name in wanted]
