"""Runs under a frozen copy of some version of the package, and records of them that are keyed by its source."""

import gc
import hashlib
import io
import json
import multiprocessing
import resource
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import warnings
from collections.abc import Callable
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

ROOT, PACKAGE = Path(__file__).parents[1], "torch_rgess"
MEMORY = 8 * 2**30  # of address space, for one run

Record = dict[str, Any]


def digest(*paths: Path) -> str:
    """Of these files and of the source in these folders, with the version of torch."""
    hashed = hashlib.sha256(version("torch").encode())
    for path in paths:
        for file in sorted(path.rglob("*.py")) if path.is_dir() else [path]:
            hashed.update(f"{file.relative_to(path.parent)}\0".encode() + file.read_bytes() + b"\0")
    return hashed.hexdigest()[:12]


class Checkout:
    """A copy of the package from a folder or a git revision, so that edits during a long run do not reach it."""

    def __init__(self, source: str | Path = ROOT) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self._temporary.name)
        if (Path(source) / PACKAGE).is_dir():
            shutil.copytree(Path(source) / PACKAGE, self.folder / PACKAGE, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            archive = subprocess.run(["git", "archive", str(source), PACKAGE], cwd=ROOT, capture_output=True)
            if archive.returncode:
                sys.exit(f"{source} is neither a folder that holds {PACKAGE} nor a git revision.")
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(self.folder, filter="data")
        self.key = digest(self.folder / PACKAGE)

    def run(self, function: Callable[[], Record], seconds: float) -> Record:
        """What ``function`` returns in a fork that has this package and one thread; or else a ``failure``.

        It is stopped after ``seconds`` of CPU time.
        """
        for module in ("pyro", "torch._dynamo"):  # once, and not in each fork
            import_module(module)
        context = multiprocessing.get_context("fork")
        receiver, sender = context.Pipe(duplex=False)
        process = context.Process(target=lambda: sender.send(self._attempt(function, seconds)))
        process.start()
        sender.close()
        try:
            return receiver.recv() if receiver.poll(10 * seconds + 60) else {"failure": "it hung"}
        except EOFError:
            process.join()
            timed_out = process.exitcode == -signal.SIGPROF
            return {"failure": f"over {seconds:g} s" if timed_out else f"it died with code {process.exitcode}"}
        finally:
            process.kill()
            process.join()

    def _attempt(self, function: Callable[[], Record], seconds: float) -> Record:
        for name in [name for name in sys.modules if name.partition(".")[0] == PACKAGE]:
            del sys.modules[name]
        sys.path.insert(0, str(self.folder))
        warnings.simplefilter("ignore")
        torch.set_num_threads(1)
        torch.set_default_dtype(torch.float32)
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
        package = import_module(PACKAGE)
        for name in package.__all__:
            getattr(package, name)  # so that no import is timed
        gc.freeze()  # or a collection would go through every imported object, in some runs and not in others
        signal.setitimer(signal.ITIMER_PROF, seconds)
        try:
            return function()
        except Exception as error:
            return {"failure": f"{type(error).__name__}: {error}"[:300]}


def stop_timer() -> None:
    """For a function under ``Checkout.run``: what is left of it, such as judging, does not count."""
    signal.setitimer(signal.ITIMER_PROF, 0)


class Records:
    """A line of JSON for each finished piece of work, so that a command goes on from where it was stopped."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
        self.path = path

    def get(self, key: str, compute: Callable[[], Any]) -> Any:
        with self.path.open() as file:  # each time, since another process may share it
            for line in file:
                if line.startswith(f"[{json.dumps(key)}, ") and line.endswith("\n"):
                    return json.loads(line)[1]
        line = json.dumps([key, compute()])
        with self.path.open("a") as file:
            file.write(line + "\n")
        return json.loads(line)[1]
