"""One run from a resolved config."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import Any
from warnings import catch_warnings, filterwarnings

import torch
import torch.distributed as dist
import yaml

from ..errors import InputError, SamplingWarning, check_amount, check_choice
from ..options import Execution, Output, Sampler, Stop
from ..results.result import Result
from ..sampling import sample
from ..storage import files
from ..support.devices import DeviceError, check_device
from . import precision, targets
from .output import escape_what_cannot_be_printed

CONFIG, LEVELS = "config.yaml", "levels.json"
DTYPES = {"auto": None, None: torch.float64, "float32": torch.float32, "float64": torch.float64}
PLAIN = ("num_chains", "num_samples", "warmup_steps", "kernel", "exploration", "seed", "progress")


def run(config: dict[str, Any], labels: dict[str, Any], folder: Path, resume: bool, name: str | None) -> None:
    """Make the run that a config describes, and print its summary.

    ``labels``: the names picked from the config groups, and the other values that tell this run from its peers.
    ``name``: that of a sweep's job in TensorBoard.
    """
    check_choice("dtype", config["dtype"], DTYPES)
    escape_what_cannot_be_printed()  # again, since a launcher may run this in a process of its own
    if config["dtype"] == "auto" and resume and _began_in_float64(folder):
        config = {**config, "dtype": None}
    config = {**config, "target": targets.with_absolute_paths(config["target"]), "resume": None}
    leads, distributed = os.environ.get("RANK", "0") == "0", "TORCHELASTIC_RUN_ID" in os.environ
    distributed = distributed or config["execution"]["distributed"]
    options = {
        "sampler": Sampler(**config["sampler"]),
        "stop": Stop(**config["stop"]),
        "execution": Execution(**{**config["execution"], "distributed": distributed}),
        "output": Output(
            folder=folder,
            resume="auto" if resume else False,
            labels=labels,
            **{key: config[key] for key in ("checkpoint_seconds", "thin", "sites", "tensorboard")},
        ),
        **{key: config[key] for key in PLAIN},
    }

    def save_config() -> None:
        # Not by OmegaConf: the values are resolved, and any ${ in them is text.
        files.write_bytes(folder / CONFIG, yaml.safe_dump({**config, "labels": labels}, sort_keys=False).encode())

    # Before anything slow, so that a run killed early can be resumed; but never over a run that may yet be refused.
    fresh = leads and not (folder / files.RUN).exists()
    if fresh:
        save_config()
        if name and config["tensorboard"]:
            files.make_subfolder(folder / files.EVENTS)
            files.make_subfolder(folder / files.EVENTS / name)
    with _ranks(distributed, config) as device, catch_warnings():
        dtype = DTYPES[config["dtype"]]
        filterwarnings("ignore", category=SamplingWarning, module=__name__)  # the summary lists these

        def attempt(device: str | torch.device) -> tuple[Result, targets.Problem]:
            device = check_device(device)
            # This process is the run's own, and a model's constants must match its data.
            torch.set_default_dtype(dtype or torch.float64)
            problem, levels = targets.build(config["target"], device, dtype)
            if leads and levels and (fresh or not (folder / LEVELS).exists()):
                files.write_json(folder / LEVELS, levels)
            target = problem.target if dtype else precision.float32_first(problem, device)
            return sample(target, **problem.options, **options, device=device, dtype=dtype or torch.float64), problem

        try:
            result, problem = _on_or_back(attempt, device, may_go_back=config["device"] is None and not distributed)
        except (KeyboardInterrupt, SystemExit):
            if leads:
                print(f"Stopped. To go on: rgess resume={folder}", file=sys.stderr)
            raise
    if leads:
        save_config()
        _conclude(result, problem, folder, config)


def _began_in_float64(folder: Path) -> bool:
    """Whether the folder's run was started when float64 was the default, and so must go on in it."""
    with suppress(OSError, yaml.YAMLError, LookupError, TypeError):
        return yaml.safe_load((folder / CONFIG).read_bytes())["dtype"] is None
    return False


def _on_or_back(attempt: Callable[[Any], Any], device: str | torch.device, may_go_back: bool) -> Any:
    try:
        return attempt(device)
    except DeviceError as error:
        if not may_go_back:
            raise
        print(f"This run uses the CPU, since {error.reason}.", file=sys.stderr)
    return attempt(torch.device("cpu"))


@contextmanager
def _ranks(distributed: bool, config: dict[str, Any]) -> Iterator[str | torch.device]:
    """This process's device, inside a process group if a launcher such as torchrun asks for one."""
    wants_gpu = torch.cuda.is_available() and config["target"]["kind"] != "numpy"
    name = config["device"] or ("cuda" if wants_gpu else "cpu")
    if not distributed:
        yield name
        return
    if "RANK" not in os.environ:
        raise InputError("execution.distributed needs a launcher: torchrun --nproc-per-node 2 -m torch_rgess ...")
    check_amount("rank_timeout_seconds", config["rank_timeout_seconds"])
    device = check_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)
    if device.type == "cuda":
        torch.cuda.set_device(device)
    timeout = timedelta(seconds=config["rank_timeout_seconds"])
    # Messages are small or on the host already. NCCL is missing on Windows, and its timeout kills the process.
    dist.init_process_group("gloo", timeout=timeout)
    try:
        yield device
    finally:
        dist.destroy_process_group()


def _conclude(result: Result, problem: targets.Problem, folder: Path, config: dict[str, Any]) -> None:
    summary, facts = result.summary(), result.diagnostics
    lines = [summary.text(rows=20)]
    if problem.remark is not None:
        lines.append(problem.remark(torch.tensor([row["mean"] for row in summary.values()])))
    lines += ["", f"{result.num_evaluations:,} evaluations in {facts['seconds']:.1f} s. Run folder: {folder}"]
    print("\n".join(lines), flush=True)
    if config["plots"]:
        files.make_subfolder(folder / "plots")
        for kind in ("corner", "trace", "warmup") if result._layout.latents else ("warmup",):
            files.write_bytes(folder / "plots" / f"{kind}.png", result._picture(kind)._repr_png_())
        print("  pictures:    plots/corner.png, trace.png and warmup.png")
    print(f'  draws:       torch_rgess.load("{folder}")')
    if (folder / LEVELS).exists():
        print(f"  groups:      {LEVELS}")
    if config["tensorboard"]:
        print(f"  TensorBoard: tensorboard --logdir {folder}")
