"""The command in a process of its own, forked from one that has imported torch. That saves seconds for each."""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(["torch", "hydra", "torch_rgess.cli.job", "torch_rgess.cli.main"])


def run(arguments, cwd, timeout):
    """As ``subprocess.run`` with the output captured."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder) / name for name in ("stdout", "stderr")]
        process = CONTEXT.Process(target=_main, args=(arguments, cwd or Path.cwd(), outputs))
        process.start()
        process.join(timeout)
        process.kill()
        return subprocess.CompletedProcess(arguments, process.exitcode, *(path.read_text() for path in outputs))


def _main(arguments, cwd, outputs):
    from torch_rgess.cli.main import main

    for number, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), number)
    os.chdir(cwd)
    sys.argv = ["rgess", *arguments]
    main()
