"""Our own workers, and a pool of MPI ranks."""

import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
import torch

import torch_rgess as rg
from tests.seeds import shifted
from tests.support import sample, wait_for
from torch_rgess.support.usage import Usage
from torch_rgess.targets.outside.calls import Caller
from torch_rgess.targets.outside.pools import WorkerPool

STUCK = """
import ctypes, os, subprocess, sys
from torch_rgess.support.usage import Usage
from torch_rgess.targets.outside.calls import Caller
from torch_rgess.targets.outside.pools import WorkerPool
import numpy as np

def solve(x, folder):
    subprocess.Popen([sys.executable, "-c", "import time; time.sleep(300)"])
    open(f"{folder}/{os.getpid()}", "w").close()
    ctypes.PyDLL(None).sleep(300)  # which holds the interpreter's lock

list(WorkerPool(Caller(solve, (sys.argv[1],), {}, None), 2, None).run(list(np.zeros((2, 1))), Usage()))
"""

ON_MPI = """
import sys
from mpi4py import MPI
from mpi4py.futures import MPIPoolExecutor

if __name__ == "__main__":
    import torch_rgess as rg

    def log_prob(x):
        from mpi4py import MPI
        return -x @ x / 2, MPI.COMM_WORLD.rank

    with MPIPoolExecutor() as pool:
        options = {"seed": int(sys.argv[2]), "progress": False, "stop": rg.Stop(evaluations=1500)}
        output = rg.Output(folder=sys.argv[1], tensorboard=False)
        rg.sample(rg.NumpyTarget(log_prob, pool=pool), 2, output=output, **options)
"""


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_workers_and_their_solvers_end_with_the_parent(number, tmp_path):
    parent = subprocess.Popen([sys.executable, "-c", STUCK, tmp_path])
    wait_for(lambda: len(list(tmp_path.iterdir())) == 2, parent)
    family = psutil.Process(parent.pid).children(recursive=True)
    parent.send_signal(number)
    parent.wait()
    deadline = time.monotonic() + 60
    while not all(map(is_gone, family)) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert len(family) >= 4 and all(map(is_gone, family))


def test_a_long_call_holds_up_no_worker_but_its_own(tmp_path):
    def function(x):
        """The first call ends only when the others have been made, but for one that may be queued behind it."""
        (tmp_path / str(x[0])).touch()
        while x[0] == 0 and len(list(tmp_path.iterdir())) < 19:
            time.sleep(0.01)
        return x[0]

    worker_pool = WorkerPool(Caller(function, (), {}, None), 2, timeout=60)
    try:
        answers = dict(worker_pool.run(list(np.arange(20.0)[:, None]), Usage()))
    finally:
        worker_pool.close()
    assert [answers[number][0, 0] for number in range(20)] == list(range(20))


def test_a_function_that_a_worker_cannot_load():
    class Function:
        __call__ = print

        def __reduce__(self):
            return __import__, ("no_such_solver",)

    with pytest.raises(rg.InputError, match="could not load.*no_such_solver"):
        sample(rg.NumpyTarget(Function(), workers=2), 2)


def test_an_mpi_pool_shares_the_calls_and_changes_no_draw(tmp_path):
    pytest.importorskip("mpi4py")
    if not (mpiexec := shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")):
        pytest.skip("there is no MPI launcher")
    (tmp_path / "job.py").write_text(ON_MPI)
    command = [mpiexec, "-n", "3", sys.executable, "-m", "mpi4py.futures", "job.py", "run", str(shifted())]
    subprocess.run(command, cwd=tmp_path, check=True, timeout=200)
    result = rg.load(tmp_path / "run")
    alone = sample(rg.NumpyTarget(lambda x: (-x @ x / 2, 0)), 2, stop=rg.Stop(evaluations=1500))
    assert result.blobs.unique().tolist() == [1, 2] and torch.equal(result.draws, alone.draws)
