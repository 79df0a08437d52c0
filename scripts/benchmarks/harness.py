"""One timed run in a process of its own, and the figures that are taken from it."""

import json
import multiprocessing
import os
import platform
import resource
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import arviz as az

ESS_VALUES = 2**18  # for each coordinate; beyond it, ArviZ gets an even spread of the chains and its figure is scaled


def isolated(function: Callable[[], dict[str, Any]], seconds: float) -> dict[str, Any] | None:
    """What ``function`` returns in a fork, which has the imports done but no compiled code; None after ``seconds``."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)

    def work() -> None:
        warnings.simplefilter("ignore")
        sender.send(function())

    process = context.Process(target=work)
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(seconds) else None
    except EOFError:
        raise RuntimeError("the run failed; its traceback is above") from None
    finally:
        process.kill()
        process.join()


def on_one_core() -> None:
    """Keep this process to one core, before any library has sized its pool of threads."""
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])


class Gauge:
    """Seconds, and the rise in peak resident memory, since it was made."""

    def __init__(self) -> None:
        self.base, self.began = psutil.Process().memory_info().rss, time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def megabytes(self) -> float:
        unit = 1 if platform.system() == "Darwin" else 1024
        return (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit - self.base) / 1e6


def smallest_ess(draws: np.ndarray) -> float:
    """ArviZ's bulk ESS, the least over the coordinates of ``[chain, draw, dim]`` and their centred squares."""
    chains, length, dim = draws.shape
    budget = min(ESS_VALUES, 16 * ESS_VALUES // dim)
    some = draws[:: max(min(chains * length // budget, chains // 16), 1)].astype(np.float64)
    columns = [*some.transpose(2, 0, 1), *((some - some.mean((0, 1))) ** 2).transpose(2, 0, 1)]
    return float(min(az.ess(column) for column in columns)) * chains / len(some)


def save(folder: Path, name: str, records: Any, text: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    (folder / f"{name}.json").write_text(json.dumps({"machine": machine, "records": records}, indent=1))
    (folder / f"{name}.md").write_text(text + "\n")
    print(text)
