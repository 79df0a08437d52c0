"""Reproduce the paper's experiments with its settings: with the printed kernel, the exact one, and our default."""

import argparse
import warnings
from pathlib import Path

import torch

import torch_rgess as rg

from . import bias, covtype, four_modes, litters
from .runs import Plan

EXPERIMENTS = {"four_modes": four_modes, "covtype": covtype, "litters": litters, "bias": bias}

parser = argparse.ArgumentParser(prog="python -m scripts.paper", description=__doc__)
parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
parser.add_argument("--covtype", type=Path, help="UCI's covtype.data, plain or gzipped")
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--scale", type=float, default=1.0, help="multiplies the paper's numbers of iterations")
parser.add_argument("--quick", action="store_true", help="one seed and a few iterations: a test, not a result")
parser.add_argument("--out", type=Path, default=Path("results/paper"))
options = parser.parse_args()

torch.set_default_dtype(torch.float64)
warnings.simplefilter("ignore", rg.SamplingWarning)  # most of these runs are doubtful by design
options.out.mkdir(parents=True, exist_ok=True)
plan = Plan(options.out, *((1, 0.002) if options.quick else (options.seeds, options.scale)), options.covtype)
for name in options.only:
    text = f"## {name}\n\n{EXPERIMENTS[name].experiment(plan)}\n"
    (options.out / f"{name}.md").write_text(text)
    print(text, flush=True)
