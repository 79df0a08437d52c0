"""What a run returns."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator, Tensor

from ..diagnostics.modes import Mode
from ..diagnostics.report import Report
from ..engine.layout import Layout
from ..errors import InputError
from ..mixtures.mixture import Mixture
from ..support.chunks import map_chunks
from ..support.devices import moved
from ..support.randomness import make_generator
from ..support.threads import exclusively
from ..targets.density import Density
from ..targets.sites import split_sites
from .draws import Draws, Relabelled
from .summary import Summary

if TYPE_CHECKING:
    from .plots import Picture


class Result:
    """The draws, what they say, and whether to believe it. Tensors of draws are on the CPU.

    Attributes:
        converged: the verdict.
        warnings: every reason for a false verdict, then anything else to know, each with what to try.
        modes: heaviest first, each with ``mass``, ``mass_error``, ``location``, ``spread`` and ``copies``.
        log_evidence: log ∫ exp(log_prob), or NaN where it is undefined; ``log_evidence_error`` is its standard error.
        log_evidence_note: why it is undefined or unreliable, else None.
        mixture: the pseudo-prior, on the unconstrained coordinates.
        diagnostics: the worst R-hats and ESS, and the run's counts and rates.
        num_evaluations: the rows that the target was given, warm-up included.
        history: the measurements of each step of warm-up.
    """

    def __init__(
        self,
        layout: Layout,
        report: Report,
        mixture: Mixture | None,
        history: list[dict],
        draws: Draws,
        data: Mapping[str, Tensor],
        target: Any = None,
    ) -> None:
        self._layout, self._report, self._draws, self._data, self._target = layout, report, draws, data, target
        self._cache: dict[str, Tensor] = {}
        self.mixture, self.history, self.seed = mixture, history, layout.seed
        self.converged: bool = not report.doubts
        self.warnings: list[str] = [*report.doubts, *report.cautions]
        self.modes: list[Mode] = report.modes
        self.log_evidence, self.log_evidence_error = report.evidence.value, report.evidence.error
        self.log_evidence_note = report.evidence.note
        self.diagnostics: dict[str, Any] = report.diagnostics
        self.num_evaluations: int = report.diagnostics.get("num_evaluations", 0)

    def __repr__(self) -> str:
        size = f"{self._layout.num_chains} chains, {len(self._draws)} draws, {len(self.modes)} mode(s)"
        return f"Result({size}, converged={self.converged})"

    def __getstate__(self) -> dict[str, Any]:
        # A model's closures do not pickle, and the machine that reads this may have no GPU.
        state = {name: value for name, value in vars(self).items() if name != "_one_copy"}
        return {**state, "_target": None, "mixture": moved(self.mixture, torch.device("cpu"))}

    @property
    def symmetry_order(self) -> int:
        """How many equivalent copies of the posterior were found; 1 if none."""
        return 1 if self._report.symmetry is None else self._report.symmetry["order"]

    @property
    def draws(self) -> Tensor:
        """The draws, ``[chain, draw, dim]``, in the user's coordinates; a Pyro model's latent sites side by side."""
        return self._field("draws", sum(site.size for site in self._layout.latents))

    @property
    def sample_stats(self) -> dict[str, Tensor]:
        """Each draw's ``log_prob``, ``rejections``, ``jumped``, ``diverging`` and ``mode``, as ``[chain, draw]``."""
        stats = {name: self._field(name) for name in ("log_prob", "rejections", "jumped")}
        by_hmc = "diverging" in self._draws
        stats["diverging"] = self._field("diverging") if by_hmc else torch.zeros_like(stats["jumped"], dtype=torch.bool)
        return {**stats, "rejections": stats["rejections"].long(), "mode": self._mode_numbers(self._field("mode"))}

    @property
    def blobs(self) -> Tensor | None:
        """``[chain, draw, k]``: the numbers that the function returned after its log-density, or None."""
        return self._field("blobs") if "blobs" in self._draws else None

    def get_samples(
        self, group_by_chain: bool = False, *, discrete: bool = False, relabel: bool = False
    ) -> dict[str, Tensor]:
        """Each site as ``[chain · draw, *shape]``, or ``[chain, draw, *shape]`` if ``group_by_chain``.

        With ``discrete``, a Pyro model's summed-out sites are drawn as well, given each draw of the others.
        With ``relabel``, here and in the other views, every draw is in one copy of a symmetric posterior.
        """
        if relabel:
            return self._one_copy.get_samples(group_by_chain, discrete=discrete)
        samples = split_sites(self.draws, self._layout.latents) if self._layout.latents else {}
        samples |= {site.name: self._field(f"site/{site.name}", *site.shape) for site in self._layout.derived}
        if discrete:
            samples |= self._from_model("discrete=True", lambda: self._target.discrete_sites)
        return samples if group_by_chain else {name: value.flatten(0, 1) for name, value in samples.items()}

    def summary(self, *, relabel: bool = False) -> Summary:
        """A dict of each parameter's statistics, which prints as a table with the modes, evidence and verdict."""
        return self._one_copy.summary() if relabel else Summary(self._report)

    def to_arviz(self, *, log_likelihood: bool = False, discrete: bool = False, relabel: bool = False) -> Any:
        """An InferenceData, or under ArviZ 1 a DataTree. ``log_likelihood`` adds each observation's, for ``az.loo``."""
        from .arviz import inference_data

        if relabel:
            return self._one_copy.to_arviz(log_likelihood=log_likelihood, discrete=discrete)
        pointwise = (
            self._from_model("log_likelihood=True", lambda: self._target.log_likelihood) if log_likelihood else {}
        )
        sites = [*self._layout.latents, *self._layout.derived, *self._layout.observed]
        if discrete and hasattr(self._target, "joint"):
            sites += [each.site for each in self._target.joint.structure.discretes.values()]
        samples = self.get_samples(True, discrete=discrete)
        stats = self.sample_stats if self.blobs is None else {**self.sample_stats, "blobs": self.blobs}
        attrs = {"converged": str(self.converged), "warnings": "\n".join(self.warnings)}
        return inference_data(samples, stats, pointwise, self._data, sites, attrs)

    def plot(self, kind: str = "corner", names: Iterable[str] | None = None, *, relabel: bool = False) -> "Picture":
        """A ``"corner"`` plot coloured by mode, ``"trace"``s, or the course of ``"warmup"``.

        ``names`` picks parameters, as ``summary`` lists them, or whole sites. Default: the first six.
        """
        from . import plots

        if relabel:
            return self._one_copy.plot(kind, names)
        if kind == "warmup":
            return plots.warmup(self.history)
        if kind not in ("corner", "trace"):
            raise InputError(f"kind must be 'corner', 'trace' or 'warmup'; got {kind!r}.")
        labels, count = self._layout.labels(), len(self._draws)
        if count == 0 or not labels:
            raise InputError("There are no draws of latent sites to plot yet.")
        columns = plots.choose_columns(labels, names)
        shown = [labels[column] for column in columns]
        if kind == "trace":
            thin = max(count // 1000, 1)
            chains = slice(None, None, max(self._layout.num_chains // plots.TRACES, 1))
            return plots.traces(self._draws.read("draws", chains, thin)[..., columns], shown, thin)
        thin = min(max(count * self._layout.num_chains // plots.POINTS, 1), count)
        chains = slice(None, None, max(self._layout.num_chains // plots.POINTS, 1))
        modes = self._mode_numbers(self._draws.read("mode", chains, thin)).flatten()
        points = self._draws.read("draws", chains, thin)[..., columns].flatten(0, 1)
        return plots.corner(points, shown, modes, [mode.mass for mode in self.modes])

    @cached_property
    def _one_copy(self) -> "Result":
        report = self._report
        if (one := report.relabelled) is not None:
            report = replace(report, table=one.table, modes=one.modes, mode_order=one.mode_order, relabelled=None)
        return Result(
            self._layout, report, self.mixture, self.history, Relabelled(self._draws), self._data, self._target
        )

    def _field(self, name: str, *shape: int) -> Tensor:
        if len(self._draws) == 0:
            return torch.zeros(self._layout.num_chains, 0, *shape, device="cpu")
        if name not in self._cache:
            self._cache[name] = self._draws.read(name)
        return self._cache[name]

    def _mode_numbers(self, labels: Tensor) -> Tensor:
        """Stored labels as indices into ``modes``; -1 for one that is too slight, or too recent, to be listed."""
        order = self._report.mode_order
        numbers = torch.full((2**15,), -1, device="cpu")
        numbers[torch.tensor(order, dtype=torch.long, device="cpu")] = torch.arange(len(order), device="cpu")
        return numbers[labels.long()]

    def _from_model(
        self, option: str, function: Callable[[], Callable[[Tensor, Generator], dict[str, Tensor]]]
    ) -> dict[str, Tensor]:
        """Run the model at every draw."""
        target = self._target
        if not hasattr(target, "joint"):
            raise InputError(
                f"{option} needs a Pyro model. For a stored run, use rg.load(folder, target=rg.PyroTarget(...))."
            )
        if self._layout.latents != target.columns.sites:
            raise InputError(f"{option} needs every latent site of the model, but this run kept other sites.")
        generator, flat = make_generator(self.seed, target.device, rank=2**31), self.draws.flatten(0, 1)
        density = Density(target)

        def at(rows: Tensor) -> dict[str, Tensor]:
            return {name: value.cpu() for name, value in function()(rows.to(target.space.reach), generator).items()}

        with exclusively(), torch.no_grad():
            density.measure(target.unconstrain(flat[:1]))
            values = map_chunks(at, flat, rows=density.chunk_rows)
        return {name: value.unflatten(0, self.draws.shape[:2]) for name, value in values.items()}
