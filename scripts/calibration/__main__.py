"""Run the default sampler on generated targets, and count its outcomes."""

import argparse
import sys
from functools import partial

import torch

from ..checkouts import ROOT, Checkout, Records
from . import trials
from .tables import failures, outcomes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--checkout", default=ROOT, help="a folder or a git revision; by default, this working tree")
    trials.add_arguments(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    checkout, records = Checkout(options.checkout), []
    kept = Records(options.out / f"runs-{checkout.key}-{trials.KEY}.jsonl")
    use = "for development" if options.first < trials.DEVELOPMENT else "to publish, if they have not been run before"
    print(f"Source {checkout.key}, on --first {options.first} --count {options.count}: {use}.\n", flush=True)
    for trial in trials.chosen(options):
        records.append(kept.get(str(trial), partial(trial.run, checkout, options.out)))
        print(f"{trial}: {records[-1]['outcome']}", file=sys.stderr)
    print(outcomes(records), failures(records), sep="\n\n")


if __name__ == "__main__":
    main()
