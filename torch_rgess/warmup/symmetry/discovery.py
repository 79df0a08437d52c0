"""Finding the symmetries that take one mode to another, from the ends of optimisations."""

import torch
from torch import Generator, Tensor

from ...mixtures.grouping import DIP, lowest_between
from ...symmetry.chart import Chart, acted
from ...symmetry.fundamental_domain import FundamentalDomain
from ...symmetry.group import Group, TooLarge, whole
from ...targets.density import Density
from .layouts import chart_of, guesses
from .matching import matched
from .trial import Trial

MOST_MAXIMA = 512  # the highest, among which pairs are looked for
WITNESSES = 16  # of those, at which a symmetry must hold
LEVEL = 0.05  # the difference in height that two optimisations to copies of one maximum may have
RESEMBLANCE = 0.1  # how much nearer two such maxima must be once their entries' sizes are sorted
PATIENCE = 4  # pairs in a row that give nothing
MOST_GUESSES = 64  # of those that pass at one point, which are tried at all
MOST_FINDS = 64  # in one round


def discover(
    density: Density, x: Tensor, log_p: Tensor, starts: Tensor, known: Tensor | None, guess: bool, generator: Generator
) -> tuple[Chart, Tensor | None]:
    """Generators, ``[m, size]``: the ``known``, and any that these maxima show. ``guess`` tries the layouts too."""
    chart, order = chart_of(density.target.space), log_p.argsort(descending=True, stable=True)[:MOST_MAXIMA]
    order = order[log_p[order].isfinite() & (x[order].abs().amax(1) < 1e30)]
    if not len(order):
        return chart, known
    x, log_p = x[order], log_p[order]
    spread = torch.cat([x[: WITNESSES // 2], x[WITNESSES // 2 :: max(2 * len(x) // WITNESSES, 1)]])
    finder = _Finder(Trial(density, chart, spread, starts, generator), chart.to_y(x), log_p)
    try:
        if known is not None:
            finder.add(known)
        if guess:
            finder.try_layouts()
        finder.try_pairs()
    except TooLarge:
        pass  # any subgroup is right, only slower
    return chart, finder.generators if len(finder.generators) > (0 if known is None else len(known)) else known


def may_be_symmetric(density: Density, x: Tensor, log_p: Tensor, generator: Generator) -> bool:
    """Whether any of the usual layouts passes at one point, near the best of these starts."""
    chart = chart_of(density.target.space)
    rotations = torch.tensor(guesses(density.target.space, chart)[:, 1], device=x.device)
    return bool(
        len(rotations) and Trial(density, chart, x[log_p.argmax()][None], x, generator).plausible(rotations).any()
    )


def has_several(density: Density, x: Tensor, log_p: Tensor) -> bool:
    """Whether the optimisations ended on more than one maximum, going by the farthest of the higher ones."""
    order = log_p.argsort(descending=True, stable=True)[: int(log_p.isfinite().sum())]
    order = order[: max(len(order) // 2, int((log_p > log_p.max() - density.dim - 10).sum()))]
    if len(order) < 2:
        return False
    apart = (x[order] - x[order[0]]).norm(dim=1)
    others = order[torch.cat([apart[: max(len(order) // share, 2)].topk(2).indices for share in (1, 4)])]
    return bool((lowest_between(density.explore, x[others], x[order[:1]], shares=[0.5]) < log_p[others] - DIP).any())


class _Finder:
    def __init__(self, trial: Trial, y: Tensor, log_p: Tensor) -> None:
        self.trial, self.y, self.log_p = trial, y, log_p
        self.generators = torch.zeros(0, y.shape[1], dtype=torch.long, device=y.device)
        self.group = Group([], y.shape[1])
        self.domain: FundamentalDomain | None = None

    def try_layouts(self) -> None:
        pairs = self.generators.new_tensor(guesses(self.trial.density.target.space, self.trial.chart))
        for turn in range(2):
            pairs = pairs[self.trial.plausible(pairs[:, turn])] if len(pairs) else pairs
        # Those that move least come first, or parameters that merely look alike would be taken along.
        moved = (pairs[:, 1] != torch.arange(pairs.shape[2], device=pairs.device)).sum(1)
        for pair in pairs[moved.argsort(stable=True)[:MOST_GUESSES]]:
            if (
                any(map(self._is_new, pair))
                and self._moves_a_mode(pair)
                and all(self.trial.holds(g[None]) for g in pair)
            ):
                self.add(pair)

    def try_pairs(self) -> None:
        failures, tried = 0, torch.zeros(len(self.y), dtype=torch.bool, device=self.y.device)
        sizes = self.y.abs().sort(1).values
        alike = torch.cdist(sizes, sizes, compute_mode="donot_use_mm_for_euclid_dist")
        level = (self.log_p[:, None] - self.log_p).abs() < LEVEL
        y = self._canonical(self.y)
        for _ in range(MOST_FINDS + PATIENCE * MOST_FINDS):
            apart = torch.cdist(y, y, compute_mode="donot_use_mm_for_euclid_dist")
            pairs = (level & (alike < RESEMBLANCE * apart) & ~tried).triu(1).nonzero()[:MOST_MAXIMA]
            if failures >= PATIENCE or not len(pairs):
                return
            # The farthest apart, of those that have the highest maximum in them.
            pairs = pairs[pairs[:, 0] == pairs[0, 0]]
            first, second = pairs[apart[pairs[:, 0], pairs[:, 1]].argmax()].tolist()
            separate = bool(self._dips(y[first][None], y[second][None], self.log_p[first]))
            element = matched(self.trial, y[first], y[second]) if separate else None
            if element is not None and self._is_new(element) and self._commutes(element):
                self.add(element[None])
                failures, y = 0, self._canonical(self.y)
            else:
                # Optimisations to one maximum are no news, but there may be copies of a lower one.
                tried |= apart[second] <= (apart[first, second] * (RESEMBLANCE if separate else 2))
                failures += 1

    def _canonical(self, y: Tensor) -> Tensor:
        """Bring copies under the known group together."""
        return y if self.domain is None else acted(y, self.domain.canonical_elements(y))

    def _is_new(self, element: Tensor) -> bool:
        return whole(element.cpu().numpy()) not in self.group

    def _commutes(self, elements: Tensor) -> bool:
        """Whether elements commute with the centring, which warm-up may yet change."""
        target = self.trial.density.target
        if target.centring is None or target.space.effects is None:
            return True
        stays = elements[..., : target.dim] == torch.arange(target.dim, device=elements.device)
        return bool((stays | ~target.space.effects).all())

    def _moves_a_mode(self, pair: Tensor) -> bool:
        """Whether it takes the highest maximum to a copy that the known group does not."""
        y = self.y[:1].expand(2, -1)
        return self._commutes(pair) and bool(
            self._dips(self._canonical(y), self._canonical(acted(y, pair)), self.log_p[0]).any()
        )

    def _dips(self, first: Tensor, second: Tensor, height: Tensor) -> Tensor:
        """``[n]``: whether a valley parts two maxima. A third may lie half way, so it looks elsewhere too."""
        return lowest_between(self.trial.at, first, second, shares=[0.27, 0.5]) < height - DIP

    def add(self, elements: Tensor) -> None:
        generators, top = torch.cat([self.generators, elements]), self.y[0]
        self.group = Group(whole(generators.cpu().numpy()), generators.shape[1])
        self.domain = FundamentalDomain.around(
            self.trial.chart, generators, top, (0.01 * top.abs().max() + 1e-30).expand_as(top)
        )
        self.generators = generators
