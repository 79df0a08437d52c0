"""The run's description and summary as they are stored. Format 1 lacks some of their keys."""

import math
import platform
from collections.abc import Iterable
from dataclasses import asdict, replace
from importlib.metadata import version
from typing import Any

import torch

from .. import __version__
from ..diagnostics.evidence import Evidence
from ..diagnostics.modes import Mode
from ..diagnostics.report import Report
from ..engine.layout import Layout
from ..engine.plan import Plan
from ..mixtures.low_rank import LowRank
from ..mixtures.mixture import Mixture
from ..mixtures.tuning import Annealing, HMCSettings, JumpBatches, Tuning
from ..symmetry.chart import Chart
from ..symmetry.fundamental_domain import FundamentalDomain
from ..targets.base import Target
from ..targets.shortcuts import SORTED_CUBE, Dropped
from ..targets.sites import Site
from ..transforms.bending import Bending
from ..transforms.rescaling import AxisRescaling, GaussianRescaling
from ..transforms.transform import Transform
from .files import FORMAT
from .migrations import says_finished

# The stored keys. Each is read from, and given to, the attribute of its name; to rename an attribute, map it here.
SITE = ("name", "shape", "dims")
SITE_LISTS = ("latents", "derived", "observed")
MIXTURE = ("weights", "means", "factors", "df")
LOW_RANK = ("weights", "means", "scales", "directions", "variances")
HMC = ("leaps", "log_evidence", "costly")
MODE = ("mass", "mass_error", "location", "spread", "copies")
DOMAIN = ("generators", "choices", "origin", "scores")
BENDING = ("parents", "powers", "frames", "coefficients")
RESCALING = ("scales", "frames", "slopes", "centres")
GAUSSIAN_RESCALING = ("scales", "exponents", "precisions", "pulls", "centres", "basis")
EVIDENCE = ("value", "error", "pareto_k", "largest_share", "note")
REPORT = ("table", "diagnostics", "doubts", "cautions", "mixed")


def fields(source: Any, keys: Iterable[str]) -> dict[str, Any]:
    return {key: getattr(source, key) for key in keys}


def picked(record: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: record[key] for key in keys}


def run_record(plan: Plan, target: Target, ranks: int, labels: dict[str, Any] | None) -> dict[str, Any]:
    """The run's description. The option groups go in whole: their fields are public, and so last."""
    request, layout = plan.request, plan.layout
    return {
        "format": FORMAT,
        "versions": {"torch_rgess": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("torch", "pyro-ppl", "numpy")},
        "settings": {
            "num_chains": layout.num_chains,
            "may_keep_fewer": request.may_keep_fewer,
            "thrifty": plan.length.few_calls,
            "seed": layout.seed,
            "ranks": ranks,
            "device": target.device.type,
            "dtype": str(target.draw_dtype),
            "legacy": False,  # true in a run that release 0.1 began
            "sampler": asdict(request.sampler),
            "fixed_mixture": plan.route == "given",
            "warmup_steps": request.warmup_steps,
            "exploration": request.exploration,
            "thin": request.output.thin,
            "sites": [site.name for site in [*layout.latents, *layout.derived]],
        },
        "dropped": sorted(target.dropped),
        "request": {"num_samples": request.num_samples, "stop": asdict(request.stop)},
        "execution": asdict(request.execution),
        "labels": labels,
        "layout": layout_record(layout),
    }


def layout_record(layout: Layout) -> dict[str, Any]:
    sites = {key: [fields(site, SITE) for site in getattr(layout, key)] for key in SITE_LISTS}
    return {**sites, "num_chains": layout.num_chains, "seed": layout.seed, "coords": layout.coords}


def read_dropped(run: dict[str, Any]) -> Dropped:
    """The shortcuts that a stored run goes without."""
    return frozenset(run.get("dropped", [SORTED_CUBE]))


def read_layout(record: dict[str, Any]) -> Layout:
    sites = {key: [Site(**picked(site, SITE)) for site in record[key]] for key in SITE_LISTS}
    return Layout(**sites, num_chains=record["num_chains"], seed=record["seed"], coords=record.get("coords"))


def mixture_record(mixture: Mixture) -> dict[str, Any]:
    """A mixture and its tuning as tensors, under the stored keys."""
    record = {**fields(mixture, LOW_RANK if isinstance(mixture, LowRank) else MIXTURE), **tuning_record(mixture.tuning)}
    record |= domain_record(mixture.tuning.domain)
    if mixture.tuning.transformed is not None:
        record |= {f"transformed/{key}": value for key, value in mixture_record(mixture.tuning.transformed).items()}
    return {key: value for key, value in record.items() if value is not None}


def read_mixture(record: dict[str, Any]) -> Mixture:
    own = _under("transformed", record)
    tuning = replace(read_tuning(record), domain=read_domain(record), transformed=read_mixture(own) if own else None)
    if "scales" in record:
        return LowRank(**picked(record, LOW_RANK)).tuned(tuning)
    mixture = Mixture.from_fields(record["weights"], record["means"], record["factors"], record.get("df"))
    return mixture.tuned(tuning)


def tuning_record(tuning: Tuning) -> dict[str, Any]:
    record = {"centring": tuning.centring, **_transform_record(tuning.transform)}
    if (hmc := tuning.hmc) is None:
        batches = tuning.batches and torch.tensor(
            [tuning.batches.jumps, tuning.batches.high_weight], dtype=torch.float64, device="cpu"
        )
        return {**record, "hops": batches}
    values = hmc.leapfrog_steps, hmc.log_evidence, hmc.costly
    numbers = {key: hmc.step_sizes.new_tensor(value) for key, value in zip(HMC, values, strict=True)}
    annealing = hmc.annealing and hmc.step_sizes.new_tensor([hmc.annealing.steps, hmc.annealing.period])
    return {**record, "angles": hmc.step_sizes, "annealing": annealing, **numbers}


def read_tuning(record: dict[str, Any]) -> Tuning:
    tuning = Tuning(record.get("centring"), transform=_read_transform(record))
    if "angles" not in record:
        batches = record.get("hops")
        return replace(tuning, batches=None if batches is None else JumpBatches(int(batches[0]), float(batches[1])))
    leapfrog_steps, log_evidence, costly = (float(record[key]) for key in HMC)
    annealing = None if record.get("annealing") is None else Annealing(*map(int, record["annealing"]))
    return replace(
        tuning, hmc=HMCSettings(record["angles"], int(leapfrog_steps), log_evidence, bool(costly), annealing)
    )


def _transform_record(transform: Transform) -> dict[str, Any]:
    record: dict[str, Any] = {}
    if (bending := transform.bending) is not None:
        own = {**fields(bending, BENDING), "depth": bending.powers.new_tensor(bending.depth)}
        record |= {f"bending/{key}": value for key, value in own.items()}
    if (rescaling := transform.rescaling) is not None:
        keys = RESCALING if isinstance(rescaling, AxisRescaling) else GAUSSIAN_RESCALING
        record |= {f"rescaling/{key}": value for key, value in fields(rescaling, keys).items()}
    return record


def _read_transform(record: dict[str, Any]) -> Transform:
    bending, rescaling = _under("bending", record), _under("rescaling", record)
    kind, keys = (GaussianRescaling, GAUSSIAN_RESCALING) if "basis" in rescaling else (AxisRescaling, RESCALING)
    return Transform(
        Bending(**picked(bending, BENDING), depth=int(bending["depth"])) if bending else None,
        kind(**picked(rescaling, keys)) if rescaling else None,
    )


def _under(prefix: str, record: dict[str, Any]) -> dict[str, Any]:
    return {key.removeprefix(f"{prefix}/"): value for key, value in record.items() if key.startswith(f"{prefix}/")}


def domain_record(domain: FundamentalDomain | None) -> dict[str, Any]:
    """A fundamental domain as tensors, under the stored keys."""
    if domain is None:
        return {}
    record = {**fields(domain, DOMAIN), **fields(domain.chart, ("angles", "period"))}
    record |= {f"simplex/{number}": places for number, places in enumerate(domain.chart.simplexes)}
    record |= {"counts": domain.choices.new_tensor(domain.counts), "dim": domain.choices.new_tensor(domain.chart.dim)}
    return {f"cell/{key}": value for key, value in record.items()}


def read_domain(record: dict[str, Any]) -> FundamentalDomain | None:
    if not (own := _under("cell", record)):
        return None
    simplexes = [own[f"simplex/{number}"] for number in range(sum(key.startswith("simplex/") for key in own))]
    chart = Chart(int(own["dim"]), simplexes, own["angles"], own["period"])
    return FundamentalDomain(chart, counts=own["counts"].tolist(), **picked(own, DOMAIN))


def summary_record(report: Report, draws: int, history: list[dict]) -> dict[str, Any]:
    return {
        "converged": not report.doubts,
        "finished": report.finished,
        "draws": draws,
        **fields(report, REPORT),
        **_modes_record(report),
        "symmetry": report.symmetry,
        "relabelled": report.relabelled and {"table": report.relabelled.table, **_modes_record(report.relabelled)},
        "evidence": fields(report.evidence, EVIDENCE),
        "history": history,
    }


def read_summary(record: dict[str, Any]) -> tuple[Report, list[dict]]:
    """The report and the history."""
    evidence = Evidence(**{**_numbers(picked(record["evidence"], EVIDENCE)), "note": record["evidence"]["note"]})
    one = record.get("relabelled")
    report = Report(
        **_numbers(picked(record, REPORT)),
        **_read_modes(record),
        evidence=evidence,
        finished=says_finished(record),
        symmetry=record.get("symmetry"),
        relabelled=one and Report(_numbers(one["table"]), **_read_modes(one)),
    )
    return report, _numbers(record["history"])


def _modes_record(report: Report) -> dict[str, Any]:
    return {"modes": [fields(mode, MODE) for mode in report.modes], "mode_order": report.mode_order}


def _read_modes(record: dict[str, Any]) -> dict[str, Any]:
    modes = [
        Mode(
            mode["mass"],
            mode["mass_error"],
            **{key: torch.tensor(mode[key], dtype=torch.float64, device="cpu") for key in ("location", "spread")},
            copies=mode.get("copies", 1),
        )
        for mode in _numbers(record["modes"])
    ]
    return {"modes": modes, "mode_order": record["mode_order"]}


def _numbers(node: Any) -> Any:
    """Undo JSON's spelling of NaN and infinity."""
    if isinstance(node, dict):
        return {key: _numbers(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_numbers(value) for value in node]
    return math.nan if node is None else float(node) if node in ("inf", "-inf") else node
