"""What Windows does differently, on mocks of it."""

import ast
import os
import subprocess
from pathlib import Path
from unittest import mock

import pytest
import torch

from tests.support import COMMAND, ROOT
from torch_rgess.cli import job
from torch_rgess.storage import files


@pytest.mark.parametrize("refusals", [3, 100])
def test_a_rename_waits_for_a_reader_but_not_for_ever(tmp_path, refusals):
    path, replace, errors = tmp_path / "status.json", Path.replace, [PermissionError(13, "Access is denied")] * refusals
    path.write_bytes(b"old")

    def busy(source, target):
        if errors:
            raise errors.pop()
        return replace(source, target)

    with mock.patch.object(Path, "replace", busy), mock.patch("time.sleep"):
        if refusals > len(files.RENAME_WAITS):
            with pytest.raises(files.WriteError, match="Access is denied"):
                files.write_bytes(path, b"new")
        else:
            files.write_bytes(path, b"new")
    assert path.read_bytes() == (b"old" if errors else b"new") and os.listdir(tmp_path) == [path.name]


def test_ranks_on_gpus_need_no_nccl(monkeypatch):
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setattr(job, "check_device", torch.device)
    config = {"device": "cuda", "target": {"kind": "torch"}, "rank_timeout_seconds": 5}
    with (
        mock.patch.object(job, "dist") as dist,
        mock.patch("torch.cuda.set_device"),
        job._ranks(True, config) as device,
    ):
        assert device == torch.device("cuda", 0) and dist.init_process_group.call_args.args == ("gloo",)


def test_a_name_that_the_output_cannot_encode_is_escaped(tmp_path):
    (tmp_path / "own.py").write_text("def f(x):\n    return -x.square().sum(1)\n")
    keys = ["target=torch", "target.source=own.py:f", "target.names=['π']", "num_samples=8", "plots=false"]
    environment = {**os.environ, "PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*COMMAND, *keys, "tensorboard=false"], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0 and rb"\u03c0" in done.stdout, done.stderr


def test_our_own_messages_can_be_encoded():
    for path in (ROOT / "torch_rgess").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts = [node.value for node in nodes if isinstance(node, ast.Constant) and node not in docstrings]
        sentences = "".join(text for text in texts if isinstance(text, str) and " " in text.strip())
        assert sentences.encode("cp1252", "replace").decode("cp1252") == sentences, path
