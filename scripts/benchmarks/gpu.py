"""Default runs on a device beside the same on this machine's CPU. Each is timed after a short one has set things up."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyro
import pyro.distributions as dist
import torch

import torch_rgess as rg
from torch_rgess import problems

from ..markdown import table
from . import launches

Job = tuple[Any, dict[str, Any]]


def readme(device: torch.device) -> Job:
    return rg.PyroTarget(launches.model, torch.tensor(launches.Y, device=device)), {}


def litters(device: torch.device) -> Job:
    problem = problems.litters(device=device, dtype=torch.float64)
    return problem.target, problem.options


def regression(device: torch.device) -> Job:
    """Logistic, with 20 coefficients and 4,000 simulated rows."""
    generator = torch.Generator().manual_seed(0)
    design, noise = torch.randn(4000, 20, generator=generator), torch.rand(4000, generator=generator).logit()
    signed = (design * (design.sum(1) / 4 + noise).sign()[:, None]).to(device)
    return lambda x: torch.nn.functional.logsigmoid(x @ signed.T).sum(1) - x.square().sum(1) / 2, {"dim": 20}


def multilevel(device: torch.device) -> Job:
    """100 centred effects, which take the gradient move."""

    def model(y: torch.Tensor) -> None:
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.StudentT(4.0, pyro.sample("effect", dist.Normal(0.0, scale)), 1.0), obs=y)

    return rg.PyroTarget(model, (1.5 * torch.randn(100, generator=torch.Generator().manual_seed(0))).to(device)), {}


CASES: dict[str, Callable[[torch.device], Job]] = {f.__name__: f for f in (readme, litters, regression, multilevel)}


def row(name: str, device: torch.device, chains: int | None) -> list[Any]:
    target, options = CASES[name](device)
    options = {**options, "device": device, "seed": 0, "progress": False}
    rg.sample(target, **options, stop=rg.Stop(evaluations=4000))
    result = rg.sample(target, **options, num_chains=chains)
    facts = result.diagnostics
    times = facts["warmup_seconds"], facts["seconds"], facts["ess_bulk"] / facts["seconds"]
    evidence = f"{result.log_evidence:.3f} ± {result.log_evidence_error:.3f}"
    verdict = result.warnings[0][:60] if result.warnings else "converged"
    return [name, str(device), len(result.draws), *times, "yes" if facts["graphed"] else "no", evidence, verdict]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", type=torch.device, default="cuda")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--chains", type=int, default=16_384, help="for a further run on the device")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", rg.SamplingWarning)
    settings = [(torch.device("cpu"), None), (options.device, None), (options.device, options.chains)]
    rows = [row(name, *setting) for name in options.cases for setting in settings]
    header = ["target", "device", "chains", "warm-up s", "all s", "ESS/s", "graphed", "log evidence", "verdict"]
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "gpu.md").write_text(text := table(header, rows))
    print(text)


if __name__ == "__main__":
    main()
