"""The evidence of three standard targets, beside two nested samplers. Each has one core.

Every sampler gets the same likelihood on the unit cube: in PyTorch for rgess, and in NumPy for the others.
"""

import argparse
import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import dynesty
import nautilus
import numpy as np
import scipy.special
import torch

import torch_rgess as rg
from torch_rgess.problems import radial_velocity as rv

from ..markdown import table
from .harness import isolated, save

CHALLENGE_ACTIVITY = (3**0.5, 50.0, 0.5, 20.0)


class Case(NamedTuple):
    build: Callable[[Any], Callable]  # numpy or torch -> the log-likelihood of [..., dim]
    dim: int
    log_evidence: float
    periodic: list[int] | None = None


def egg_box(data: Path) -> Case:
    """Feroz, Hobson and Bridges (2009). The truth is by quadrature."""

    def build(xp: Any) -> Callable:
        return lambda u: (2 + xp.cos(5 * math.pi * u[..., 0]) * xp.cos(5 * math.pi * u[..., 1])) ** 5

    line = (np.arange(2000) + 0.5) / 2000
    return Case(build, 2, scipy.special.logsumexp(build(np)(np.stack(np.meshgrid(line, line), -1)), b=2000**-2))


def sensor_network(data: Path) -> Case:
    """Four sensors and two anchors in a plane (Tak, Meng and van Dyk 2018), with N(0, 10²) priors.

    The truth is by importance sampling, with each sensor drawn on a ring of one measured distance.
    """
    ranges = {(0, 3): 0.9266, (0, 4): 0.6103, (0, 5): 0.3631, (1, 2): 0.297, (1, 3): 0.8524, (2, 4): 0.2995}
    ranges[2, 5] = 0.5656
    pairs = [(a, b) for a in range(4) for b in range(a + 1, 6)]
    links = np.array([np.eye(6)[a] - np.eye(6)[b] for a, b in pairs])

    def build(xp: Any) -> Callable:
        sensors, fixed = xp.asarray(links[:, :4].copy()), xp.asarray(links[:, 4:] @ [[0.5, 0.3], [0.3, 0.7]])
        measured = xp.asarray(np.array([ranges.get(pair, 0.0) for pair in pairs]))
        quantile = scipy.special.ndtri if xp is np else torch.special.ndtri

        def log_likelihood(u: Any) -> Any:
            squares = ((sensors @ (10 * quantile(u)).reshape(*u.shape[:-1], 4, 2) + fixed) ** 2).sum(-1)
            heard = -squares / (2 * 0.3**2)
            fit = heard - (xp.sqrt(squares) - measured) ** 2 / (2 * 0.02**2)
            return xp.where(measured > 0, fit, xp.log(-xp.expm1(heard))).sum(-1)

        return log_likelihood

    return Case(build, 8, -33.105 - 4 * math.log(200 * math.pi))


def one_planet(data: Path) -> Case:
    """Data set 2 of the EPRV3 evidence challenge (Nelson et al. 2020); the truth is its best-converged entries'."""
    days, velocity, error = rv.read_velocities(data / "eprv3" / "rvs_0002.txt")
    arrays = days, velocity, *np.linalg.eigh(rv.noise_covariance(days, error, CHALLENGE_ACTIVITY))

    def build(xp: Any) -> Callable:
        t, y, variances, axes = map(xp.asarray, arrays)

        def log_likelihood(u: Any) -> Any:
            jitter, offset, period, amplitude, e, omega, phase = (u[..., i : i + 1] for i in range(7))
            e = 0.2 * xp.sqrt(-2 * xp.log1p(e * math.expm1(-12.5)))
            mean, omega = rv.TURN * (phase + t / (1.25 * 8000**period)), rv.TURN * omega
            anomaly = mean + 0.85 * e * xp.sign(xp.sin(mean))
            for _ in range(4):
                anomaly = anomaly - (anomaly - e * xp.sin(anomaly) - mean) / (1 - e * xp.cos(anomaly))
            cos = xp.cos(anomaly)
            shape = ((1 - e**2) * xp.cos(omega) * cos - xp.sqrt(1 - e**2) * xp.sin(omega) * xp.sin(anomaly)) / (
                1 - e * cos
            )
            residuals = (y - (2000 * offset - 1000) - (1000**amplitude - 1) * shape) @ axes
            total = variances + (100**jitter - 1) ** 2
            return (residuals**2 / total + xp.log(rv.TURN * total)).sum(-1) / -2

        return log_likelihood

    return Case(build, 7, -167.673 * math.log(10), [5, 6])


def rgess(case: Case, seed: int, gradients: bool) -> dict[str, Any]:
    target = case.build(torch) if gradients else rg.NumpyTarget(case.build(np), vectorize=True)
    options = {"bounds": [(0, 1)] * case.dim, "periodic": case.periodic, "dtype": torch.float64, "device": "cpu"}
    result = rg.sample(target, **options, seed=seed, progress=False)
    return {
        "log_evidence": result.log_evidence,
        "stated": result.log_evidence_error,
        "ess": result.diagnostics["ess_bulk"],
        "calls": result.num_evaluations,
        "verdict": "converged" if result.converged else "not converged",
    }


def run_nautilus(case: Case, seed: int, seconds: float = math.inf) -> dict[str, Any]:
    """It states no error. If it is not done after ``seconds``, the figures are those it has then."""
    options = {
        "n_dim": case.dim,
        "periodic": case.periodic and np.array(case.periodic),
        "vectorized": True,
        "seed": seed,
    }
    sampler = nautilus.Sampler(lambda u: u, case.build(np), **options)
    verdict = "-" if sampler.run(timeout=seconds) else "unfinished"
    figures = {"log_evidence": sampler.log_z, "stated": math.nan, "ess": sampler.n_eff, "calls": sampler.n_like}
    return {**figures, "verdict": verdict}


def run_dynesty(case: Case, seed: int) -> dict[str, Any]:
    """By random walks above two dimensions. Its default of uniform draws stalls there, at 50,000 calls for a point."""
    options = {"periodic": case.periodic, "rstate": np.random.default_rng(seed)}
    options["sample"] = "rwalk" if case.dim > 2 else "auto"
    sampler = dynesty.NestedSampler(case.build(np), lambda u: u, case.dim, **options)
    sampler.run_nested(print_progress=False)
    results, weights = sampler.results, sampler.results.importance_weights()
    return {
        "log_evidence": results.logz[-1],
        "stated": results.logzerr[-1],
        "ess": 1 / (weights @ weights),
        "calls": sampler.ncall,
    }


CASES = {make.__name__: make for make in (egg_box, sensor_network, one_planet)}
SAMPLERS = {
    "rgess": partial(rgess, gradients=True),
    "rgess, NumPy": partial(rgess, gradients=False),
    "nautilus": run_nautilus,
    "dynesty": run_dynesty,
}


def timed(sampler: Callable, case: Case, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    began = time.process_time()
    return {**sampler(case, seed), "seconds": time.process_time() - began}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder that holds eprv3/rvs_0002.txt")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--cap", type=float, default=3600, help="seconds for one run")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    for name in options.cases:
        case = CASES[name](options.data)
        for label in options.samplers:
            sampler = partial(run_nautilus, seconds=0.8 * options.cap) if label == "nautilus" else SAMPLERS[label]
            if (run := isolated(partial(timed, sampler, case, options.seed), options.cap)) is None:
                rows.append([name, label, "over the cap", *"-----"])
                continue
            figures = [float(run[key]) for key in ("stated", "ess", "calls", "seconds")]
            rows.append(
                [name, label, f"{run['log_evidence'] - case.log_evidence:+.3f}", *figures, run.get("verdict", "-")]
            )
            print(*rows[-1], flush=True)
    header = ["target", "sampler", "log evidence error", "stated error", "ESS", "evaluations", "CPU seconds", "verdict"]
    save(options.out, "nested", rows, table(header, rows))


if __name__ == "__main__":
    main()
