"""What a run returns."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..diagnostics.modes import Mode
from ..diagnostics.report import Report
from ..engine.layout import Layout
from ..errors import InputError, check_count
from ..mixtures.mixture import Mixture
from ..options import Stop
from ..support.devices import moved
from ..targets.sites import split_sites
from .deterministic import with_deterministic
from .draws import Draws, Relabelled
from .frames import data_frame
from .rerunning import AtDraws, Fitted, at_every_draw
from .saving import Origin, save
from .subsampling import Places, evenly, grid, picked, scattered
from .summary import Summary

if TYPE_CHECKING:
    from .plots import Picture

PREDICTED = 4000  # draws: enough for a 95% interval's ends to 0.04 sd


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
        seed: of the run's private generator.
    """

    _fitted: Fitted | None = None  # for a pickle, which has neither
    _origin: Origin | None = None
    _subsampled = False

    def __init__(
        self,
        layout: Layout,
        report: Report,
        mixture: Mixture | None,
        history: list[dict],
        draws: Draws,
        data: Mapping[str, Tensor],
        fitted: Fitted | None = None,
        origin: Origin | None = None,
    ) -> None:
        self._layout, self._report, self._draws, self._data = layout, report, draws, data
        self._fitted, self._origin = fitted, origin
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

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        # A model's closures do not pickle, and the machine that reads this may have no GPU.
        state = {name: value for name, value in vars(self).items() if name not in ("_one_copy", "_fitted", "_origin")}
        return {**state, "mixture": moved(self.mixture, torch.device("cpu"))}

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
        by_hmc = "diverging" in self._draws.names()
        stats["diverging"] = self._field("diverging") if by_hmc else torch.zeros_like(stats["jumped"], dtype=torch.bool)
        return {
            **stats,
            "rejections": stats["rejections"].long(),
            "mode": self._report.mode_numbers(self._field("mode")),
        }

    @property
    def blobs(self) -> Tensor | None:
        """``[chain, draw, k]``: the numbers that the function returned after its log-density, or None."""
        return self._field("blobs") if "blobs" in self._draws.names() else None

    def get_samples(
        self,
        num_samples: int | bool | None = None,
        group_by_chain: bool = False,
        *,
        discrete: bool = False,
        relabel: bool = False,
        deterministic: bool = True,
    ) -> dict[str, Tensor]:
        """Each site as ``[chain · draw, *shape]``, or ``[chain, draw, *shape]`` if ``group_by_chain``.

        Args:
            num_samples: take only this many draws, spread evenly; with ``group_by_chain``, from each chain. A bool in
                this place stands for ``group_by_chain``.
            discrete: draw a Pyro model's summed-out sites as well, given each draw of the others.
            relabel: here and in the other views, put every draw in one copy of a symmetric posterior.
            deterministic: False leaves deterministic sites out, as ``pyro.infer.Predictive`` needs.
        """
        if isinstance(num_samples, bool | np.bool_):
            num_samples, group_by_chain = None, bool(num_samples)
        result = self._one_copy if relabel else self
        derived = self._layout.derived if deterministic else []
        if num_samples is not None:
            chains, draws = self._layout.num_chains, len(self._draws)
            check_count("num_samples", num_samples)
            if num_samples > (total := draws if group_by_chain else chains * draws):
                raise InputError(f"num_samples is {num_samples:,}, but there are {total:,} draws. Ask for fewer.")
            places = scattered(num_samples, chains, draws)
            if group_by_chain:
                places = evenly(chains, chains)[:, None], evenly(num_samples, draws)[None]
            result = result._at(places, ["log_prob", "draws", *(f"site/{site.name}" for site in derived)])
        samples = split_sites(result.draws, self._layout.latents) if self._layout.latents else {}
        samples |= {site.name: result._field(f"site/{site.name}", *site.shape) for site in derived}
        if discrete:
            samples |= result._from_model(
                "discrete=True", lambda target: partial(target.discrete_sites, dependent=deterministic)
            )
        return samples if group_by_chain else {name: value.flatten(0, 1) for name, value in samples.items()}

    def summary(self, *, relabel: bool = False) -> Summary:
        """A dict of each parameter's statistics, which prints as a table with the modes, evidence and verdict."""
        return self._one_copy.summary() if relabel else Summary(self._whole_report(), self._layout.derived)

    def subsample(self, num_samples: int) -> "Result":
        """A result with about this many draws in all, spread evenly. Its summary and verdict are of the whole run."""
        check_count("num_samples", num_samples)
        if not len(self._draws):
            raise InputError("There are no draws to subsample yet.")
        self._whole_report()
        return self._at(grid(num_samples, self._layout.num_chains, len(self._draws)), self._draws.names())

    def predict(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        """Run the Pyro model forward at these arguments, once for each of 4,000 draws, or each of a subsample's.

        Latent sites take the draw's values. Observed sites, and any that the fit did not have, are drawn. A model that
        needs arguments and is given none gets those of the fit.

        Returns:
            Every site by name, ``[draw, *shape]``.
        """
        chains, draws, result = self._layout.num_chains, len(self._draws), self
        if not self._subsampled and chains * draws > PREDICTED:
            result = self._at(scattered(PREDICTED, chains, draws), ["log_prob", "draws"])
        sites = result._from_model("predict", lambda target: target.predictor(args, kwargs))
        return {name: value.flatten(0, 1) for name, value in sites.items()}

    def to_dataframe(self, *, relabel: bool = False) -> Any:
        """A pandas table with a row for each chain and draw, and a column for each element, as in ``summary``."""
        samples, layout = self.get_samples(True, relabel=relabel), self._layout
        hidden = set(layout.labels()).difference(self._report.table or layout.labels())  # masked out of the model
        return data_frame(samples, [*layout.latents, *layout.derived], hidden)

    def to_arviz(
        self,
        *,
        log_likelihood: bool | slice = False,
        posterior_predictive: bool = False,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        discrete: bool = False,
        relabel: bool = False,
    ) -> Any:
        """An InferenceData, or under ArviZ 1 a DataTree, with the verdict and the evidence in its ``attrs``.

        Args:
            log_likelihood: add each observation's, for ``az.loo``. For a function, its blobs are taken to be those;
                a slice picks among them.
            posterior_predictive: add a replicate of a Pyro model's data for each draw, for ``az.plot_ppc``.
            coords: labels along a dimension, by its name.
            dims: names for a site's dimensions, by the site's name. Default: those of its plates.
            discrete: as in ``get_samples``.
            relabel: as in ``get_samples``.
        """
        from .arviz import inference_data

        result, layout = self._one_copy if relabel else self, self._layout
        groups = {"log_likelihood": result._log_likelihood(log_likelihood) if log_likelihood else {}}
        if posterior_predictive:
            option = "posterior_predictive=True"
            groups["posterior_predictive"] = result._from_model(option, lambda target: target.replicator())
        groups["posterior"] = result.get_samples(True, discrete=discrete)
        groups["sample_stats"] = result.sample_stats | ({} if result.blobs is None else {"blobs": result.blobs})
        sites = [*layout.latents, *layout.derived, *layout.observed]
        if discrete and self._fitted is not None:
            sites += [each.site for each in self._fitted.target.joint.structure.discretes.values()]
        attrs = {"converged": str(self.converged), "warnings": "\n".join(self.warnings)}
        evidence = {"log_evidence": self.log_evidence, "log_evidence_error": self.log_evidence_error}
        coords = {**(layout.coords or {}), **(coords or {})}
        return inference_data(groups, self._data, sites, {**attrs, **evidence}, coords, dims or {})

    def plot(self, kind: str = "corner", names: Iterable[str] | None = None, *, relabel: bool = False) -> "Picture":
        """A ``"corner"`` plot coloured by mode, ``"trace"``s, or the course of ``"warmup"``, as a pyplot figure.

        ``names`` picks parameters, as ``summary`` lists them, or whole sites. Default: the first six.
        """
        return (self._one_copy if relabel else self)._picture(kind, names).in_pyplot()

    def extend(self, num_samples: int | None = None, *, stop: Stop | None = None) -> "Result":
        """A longer result, which begins with these draws. A run with a folder is extended there.

        Args:
            num_samples: for each chain, in all.
            stop: in its place, an ESS to reach. Its caps count what the run has spent already. With neither, an
                interrupted run goes on to the end that it was asked for.
        """
        if self._origin is None:
            raise InputError(
                "Only the result that rg.sample returned can be extended, not a subsample or one that was loaded or "
                "unpickled. For a folder, repeat the call with rg.Output(folder=..., resume=True) and the new length."
            )
        check_count("num_samples", num_samples, least=len(self._draws), optional=True)
        if num_samples is None and stop is None and self._report.finished:
            raise InputError("Say how far to extend the run, with num_samples= or stop=.")
        return self._origin.extended(self._draws, num_samples, stop)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a run folder, which ``rg.load`` opens. It must be new or empty."""
        path, dropped = Path(folder).expanduser().absolute(), self._fitted.target.dropped if self._fitted else ()
        described = self._layout, self._whole_report(), self.history, self.mixture
        save(path, *described, self._draws, self._data, self._origin, sorted(dropped))

    def _picture(self, kind: str, names: Iterable[str] | None = None) -> "Picture":
        from . import plots

        if kind == "warmup":
            return plots.warmup(self.history)
        if kind not in ("corner", "trace"):
            raise InputError(f"kind must be 'corner', 'trace' or 'warmup'; got {kind!r}.")
        layout, count = self._layout, len(self._draws)
        fields = {"draws": layout.labels(), **{f"site/{site.name}": site.labels() for site in layout.derived}}
        labels = [label for each in fields.values() for label in each]
        if count == 0 or not labels:
            raise InputError("There are no draws to plot yet.")
        shown = plots.chosen_labels(labels if names is not None else layout.labels() or labels, names)
        if kind == "trace":
            thin, stride = max(count // 1000, 1), max(layout.num_chains // plots.TRACES, 1)
        else:
            thin = min(max(count * layout.num_chains // plots.POINTS, 1), count)
            stride = max(layout.num_chains // plots.POINTS, 1)
        columns, chains = dict[str, Tensor](), slice(None, None, stride)
        for field, own in fields.items():
            if not set(own).isdisjoint(shown):
                values = self._draws.read(field, chains, thin)
                columns |= dict(zip(own, values.reshape(*values.shape[:2], -1).unbind(2), strict=True))
        values = torch.stack([columns[label].double() for label in shown], 2)
        if kind == "trace":
            return plots.traces(values, shown, thin)
        modes = self._report.mode_numbers(self._draws.read("mode", chains, thin)).flatten()
        return plots.corner(values.flatten(0, 1), shown, modes, [mode.mass for mode in self.modes])

    def _whole_report(self) -> Report:
        self._report = with_deterministic(self._report, self._draws, self._layout.derived)
        return self._report

    def _at(self, places: Places, names: Iterable[str]) -> "Result":
        layout = replace(self._layout, num_chains=len(places[0]))
        draws = picked(self._draws, places, names)
        result = Result(layout, self._report, self.mixture, self.history, draws, self._data, self._fitted)
        result._subsampled = True
        return result

    def _log_likelihood(self, which: bool | slice) -> dict[str, Tensor]:
        if self.blobs is not None:
            return {"y": self.blobs[..., which if isinstance(which, slice) else slice(None)]}
        if not self._layout.observed and not (self._fitted and hasattr(self._fitted.target, "joint")):
            raise InputError(
                "log_likelihood=True needs a Pyro model, or a function that returns each observation's log-likelihood "
                "as a blob, after its log-density."
            )
        return self._from_model("log_likelihood=True", lambda target: target.log_likelihood)

    @cached_property
    def _one_copy(self) -> "Result":
        report = self._report
        if (one := report.relabelled) is not None:
            report = replace(report, table=one.table, modes=one.modes, mode_order=one.mode_order, relabelled=None)
        return Result(
            self._layout, report, self.mixture, self.history, Relabelled(self._draws), self._data, self._fitted
        )

    def _field(self, name: str, *shape: int) -> Tensor:
        if len(self._draws) == 0:
            return torch.zeros(self._layout.num_chains, 0, *shape, device="cpu")
        if name not in self._cache:
            self._cache[name] = self._draws.read(name)
        return self._cache[name]

    def _from_model(self, option: str, choose: Callable[[Any], AtDraws]) -> dict[str, Tensor]:
        return at_every_draw(option, choose, self._fitted, self.draws, self._layout, self._data)
