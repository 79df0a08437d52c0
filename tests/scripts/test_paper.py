import subprocess
import sys

import numpy as np

from tests.seeds import numpy_generator
from tests.support import ROOT


def test_quick_mode_makes_every_table_and_figure(tmp_path):
    rng = numpy_generator()
    rows = rng.integers(0, 200, (4000, 55))
    rows[:, -1] = 1 + (rows[:, 0] + rng.normal(0, 50, 4000) > 100)
    np.savetxt(tmp_path / "covtype.data.gz", rows, "%d", ",")
    arguments = ["--quick", "--covtype", tmp_path / "covtype.data.gz", "--out", tmp_path]
    done = subprocess.run([sys.executable, "-m", "scripts.paper", *arguments], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("*.png"))) == 11
    assert [path.read_text().count("| printed |") for path in sorted(tmp_path.glob("*.md"))] == [2, 4, 4, 4]
