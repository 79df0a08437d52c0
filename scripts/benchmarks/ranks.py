"""Two one-thread ranks against one on CoverType, and what their exchanges cost."""

import argparse
import multiprocessing
import os
import pickle
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import torch_rgess as rg
from torch_rgess import problems
from torch_rgess.support.ranks import Group

from ..markdown import table
from .harness import save


def work(rank: int, size: int, options: argparse.Namespace, folder: str, answers: Any) -> None:
    torch.set_num_threads(1)
    device = f"cuda:{rank}" if options.device == "cuda" else "cpu"
    if options.device == "cuda":
        torch.cuda.set_device(device)
    dist.init_process_group("gloo", f"file://{folder}/store", world_size=size, rank=rank)
    sizes: list[int] = []

    def counted(function: Callable, measure: Callable) -> Callable:
        return lambda *args: (sizes.append(measure(args[-1])), function(*args))[1]

    reduce = dist.all_reduce
    dist.all_reduce = counted(reduce, lambda tensor: tensor.nbytes)
    dist.all_gather_object = counted(dist.all_gather_object, lambda parcel: len(pickle.dumps(parcel)))
    problem = problems.covtype(options.data / "covtype.data.gz", device=device, dtype=torch.float32)
    output, execution = rg.Output(folder=f"{folder}/run", tensorboard=False), rg.Execution(distributed=True)
    dist.barrier()
    began = time.perf_counter()
    result = rg.sample(
        problem.target,
        **problem.options,
        num_samples=options.draws,
        seed=0,
        device=device,
        output=output,
        execution=execution,
        progress=False,
    )
    seconds, calls, sent = time.perf_counter() - began, len(sizes), sum(sizes)
    group, times = Group(torch.device(device), distributed=True), []
    for message in (torch.zeros(1, device=device), torch.zeros(2**17, device=device)):
        began = time.perf_counter()
        for _ in range(100):
            group.sum(message)
        times.append(10 * (time.perf_counter() - began))
    if rank == 0:
        answers.put([size, seconds, result.diagnostics["warmup_seconds"], calls, sent / 1e6, *times])
    dist.destroy_process_group()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="a folder with covtype.data.gz")
    parser.add_argument("--device", default="cpu", choices=("cpu", "cuda"))
    parser.add_argument("--draws", type=int, default=400)
    parser.add_argument("--out", type=Path, default=Path("results"))
    options, rows = parser.parse_args(), []
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    answers = multiprocessing.get_context("spawn").SimpleQueue()
    for size in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(work, (size, options, folder, answers), size)
        rows.append(answers.get())
    header = ["ranks", "seconds", "of which warm-up", "collectives", "MB sent", "ms for 8 bytes", "ms for 1 MB"]
    save(options.out, "ranks", rows, f"{table(header, rows)}\n\nSpeed-up: {rows[0][1] / rows[1][1]:.2f}")


if __name__ == "__main__":
    main()
