"""How time and memory grow with chains, dimensions, data and length, and where the time goes."""

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import torch

import torch_rgess as rg
import torch_rgess.runs.tensorboard
from torch_rgess.engine.driver import Driver

from ..markdown import table
from . import cases
from .harness import Gauge, isolated, save
from .pyro_cases import logistic

sample = partial(rg.sample, seed=0, progress=False)


def sampling_seconds(result: rg.Result) -> float:
    return result.diagnostics["seconds"] - result.diagnostics["warmup_seconds"]


def chains(count: int, device: str) -> dict[str, Any]:
    means = 8 * torch.eye(4, 10, device=device)
    gauge = Gauge()
    result = sample(
        lambda x: (x @ means.T).logsumexp(1) - x.square().sum(1) / 2,
        10,
        num_chains=count,
        num_samples=128,
        device=device,
    )
    kept = 1e-6 * count * 128 * (10 * 4 + 12)
    return {
        "chains": count,
        "µs for each draw": 1e6 * sampling_seconds(result) / count / 128,
        "MB beyond the draws": gauge.megabytes - kept,
    }


def dimensions(shape: str, dim: int, device: str) -> dict[str, Any]:
    axes = torch.linalg.qr(torch.randn(dim, dim, generator=torch.Generator().manual_seed(0))).Q
    whiten = (axes / torch.logspace(-0.5, 0.5, dim)).to(device)
    logsigmoid = torch.nn.functional.logsigmoid
    each = (lambda z: -z.square() / 2) if shape == "Gaussian" else (lambda z: 2 * logsigmoid(z) - z)
    gauge = Gauge()
    result = sample(lambda x: each(x @ whiten).sum(1), dim, device=device, stop=rg.Stop(seconds=120))
    seconds, megabytes = gauge.seconds, gauge.megabytes
    sd = (result.draws[:, -8:] @ whiten.cpu()).std() / (1 if shape == "Gaussian" else math.pi / 3**0.5)
    facts = {"ESS": result.diagnostics["ess_bulk"], "sd error": abs(float(sd) - 1), "converged": result.converged}
    return {"target": shape, "dim": dim, "seconds": seconds, "peak MB": megabytes, **facts}


def autoregression(dim: int, device: str) -> tuple[Callable, Callable]:
    """Its log-density and its logistic innovations. The axes have very different widths."""
    scales = torch.logspace(-1, 1, dim, device=device)

    def innovations(x: torch.Tensor) -> torch.Tensor:
        x = x / scales.to(x.device)
        return torch.cat([x[..., :1], x[..., 1:] - 0.7 * x[..., :-1]], -1)

    def log_prob(x: torch.Tensor) -> torch.Tensor:
        return (2 * torch.nn.functional.logsigmoid(z := innovations(x)) - z).sum(1)

    return log_prob, innovations


def many_dimensions(dim: int, device: str) -> dict[str, Any]:
    (log_prob, innovations), gauge = autoregression(dim, device), Gauge()
    length = None if dim <= 1000 else 12  # enough to time a draw
    result = sample(log_prob, dim, device=device, num_chains=64, num_samples=length, sampler=rg.Sampler(gradients=True))
    facts, draws = result.diagnostics, result.draws[..., 0].numel()
    return {
        "dim": dim,
        "seconds": gauge.seconds,
        "peak MB": gauge.megabytes,
        "leapfrog steps": facts["leaps_per_draw"],
        "µs for each draw": 1e6 * sampling_seconds(result) / draws,
        "µs for each gradient": 1e6 * sampling_seconds(result) / draws / (facts["leaps_per_draw"] + 1),
        "ESS": facts["ess_bulk"],
        "sd error": abs(float(innovations(result.draws[:, -8:]).std()) / (math.pi / 3**0.5) - 1),
        "converged": result.converged,
    }


def data_rows(rows: int, device: str) -> dict[str, Any]:
    """A default run of a Pyro logistic regression with five predictors."""
    torch.manual_seed(0)
    x = torch.randn(rows, 5, device=device)
    y, gauge = (x.sum(1) / 2).sigmoid().bernoulli(), Gauge()
    result = sample(rg.PyroTarget(logistic, x, y), device=device)
    figures = {
        "seconds": gauge.seconds,
        "peak MB": gauge.megabytes,
        "with the process": gauge.megabytes + gauge.base / 1e6,
    }
    return {"data rows": rows, **figures, "evaluations": float(result.num_evaluations), "converged": result.converged}


def in_memory(draws: int, device: str) -> dict[str, Any]:
    gauge = Gauge()
    sample(lambda x: -x.square().sum(1) / 2, 10, num_samples=draws, device=device)
    kept = 1e-6 * 1024 * draws * (10 * 4 + 12)
    return {"MB of draws": kept, "peak MB": gauge.megabytes, "ratio": f"{gauge.megabytes / kept:.2f}"}


class Stopwatch:
    """Adds up the time spent in the functions that it wraps, without counting nested calls twice."""

    def __init__(self, device: str = "cpu") -> None:
        self.seconds, self.depth, self.device = 0.0, 0, device

    def _now(self) -> float:
        if self.device != "cpu":
            torch.accelerator.synchronize()
        return time.perf_counter()

    def __call__(self, function: Callable) -> Callable:
        def timed(*args: Any, **kwargs: Any) -> Any:
            began, self.depth = self._now(), self.depth + 1
            value = function(*args, **kwargs)
            self.depth -= 1
            self.seconds += 0 if self.depth else self._now() - began
            return value

        return timed


def inside_target(data: Path, device: str) -> dict[str, Any]:
    log_prob, watch = cases.covtype(data).build(cases.backend("torch", device)), Stopwatch(device)
    step = Driver._draw

    def restarting(driver: Driver, state: Any) -> Any:
        watch.seconds *= state.transitions > 0  # warm-up does not count
        return step(driver, state)

    with mock.patch.object(Driver, "_draw", restarting):
        result = sample(
            watch(log_prob), 9, num_samples=400, device=device, execution=rg.Execution(schedule="compacted")
        )
    rows = (result.num_evaluations - result.diagnostics["warmup_evaluations"]) / 1024 / 400
    share = watch.seconds / sampling_seconds(result)
    return {"share of CoverType's sampling time in the target": share, "rows for each draw": rows}


def stored(draws: int, data: Path, device: str) -> dict[str, Any]:
    """Logging is everything that the TensorBoard observer does, and all diagnostics but the last."""
    log_prob, watch = cases.eight_schools(data).build(cases.backend("torch", device)), Stopwatch()
    board, report = torch_rgess.runs.tensorboard.Board, Driver.report
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.multiple(
            board, **{name: watch(getattr(board, name)) for name in ("__init__", "observe", "__exit__")}
        ),
        mock.patch.object(
            Driver, "report", lambda self, state: (watch(report) if state.draws < draws else report)(self, state)
        ),
    ):
        gauge = Gauge()
        sample(log_prob, 10, num_samples=draws, output=rg.Output(folder=folder), device=device)
        return {
            "stored draws": draws,
            "seconds": gauge.seconds,
            "peak MB": gauge.megabytes,
            "logging share": watch.seconds / gauge.seconds,
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with covtype.data.gz")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    shapes = [("Gaussian", 10), ("Gaussian", 100), ("Gaussian", 500), ("logistic", 10), ("logistic", 100)]
    parts = {
        "chains": [partial(chains, count) for count in (1024, 4096, 16384, 65536)],
        "dimensions": [partial(dimensions, *shape) for shape in shapes],
        "many_dimensions": [partial(many_dimensions, dim) for dim in (100, 1000, 10_000)],
        "data_rows": [partial(data_rows, rows) for rows in (100_000, 1_000_000)],
        "in_memory": [partial(in_memory, draws) for draws in (8000, 40_000)],
        "inside_target": [partial(inside_target, options.data)],
        "stored": [partial(stored, draws, options.data) for draws in (1500, 15_000)],
    }
    for name in options.only or parts:
        records = [record for run in parts[name] if (record := isolated(partial(run, options.device), 3600))]
        save(options.out, name, records, table(list(records[0]), [list(record.values()) for record in records]))


if __name__ == "__main__":
    main()
