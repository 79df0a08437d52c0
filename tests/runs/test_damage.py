"""Whatever happens to a run folder, stored draws are never changed, and damage is never read as data."""

import json
import shutil
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_rgess as rg
from tests.runs.test_folder import TWO, after_a_block, contents, stored
from tests.support import sample
from torch_rgess.storage import checkpoints, files

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """Three blocks, and a checkpoint after each of the last two."""
    torch.set_default_dtype(torch.float64)
    stored(folder := tmp_path_factory.mktemp("original"), seconds=0)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    return Path(shutil.copytree(original, tmp_path / "run"))


def overwrite(path, at, content):
    with path.open("r+b") as file:
        file.seek(at)
        file.write(content)


def newest_checkpoint(folder):
    return max((folder / "checkpoints").iterdir())


@pytest.mark.parametrize("target", [TWO.log_prob, lambda x: TWO.log_prob(x - 100)])
def test_draws_without_a_checkpoint_are_not_resumed(folder, target):
    shutil.rmtree(folder / "checkpoints")
    before = contents(folder)
    with pytest.raises(rg.InputError, match="no checkpoint"):
        stored(folder, target, resume="auto")
    assert contents(folder) == before and rg.load(folder).converged


def test_a_kill_just_after_the_first_block_leaves_a_checkpoint(tmp_path, monkeypatch):
    def then_copy(path, tensors):
        write(path, tensors)
        if path == files.block_path(tmp_path / "run", 0, 0):
            shutil.copytree(tmp_path / "run", tmp_path / "killed")

    write = files.write_tensors
    monkeypatch.setattr(files, "write_tensors", then_copy)
    whole = stored(tmp_path / "run", warmup_steps=0, num_samples=20).draws
    assert stored(tmp_path / "killed", resume=True, warmup_steps=0, num_samples=20).draws.equal(whole)
    assert not (tmp_path / "killed" / "superseded").exists()


def test_a_page_of_zeros_in_a_block_is_named(folder):
    earlier, path = rg.load(folder), files.block_path(folder, 1, 0)
    whole = rg.load(folder).draws
    overwrite(path, path.stat().st_size // 3, bytes(4096))
    for attempt in (lambda: rg.load(folder), lambda: stored(folder, resume=True), lambda: earlier.draws):
        with pytest.raises(rg.InputError, match="000001-rank0.safetensors is .* damaged.*checksum"):
            attempt()
    part = rg.load(folder, partial=True)
    assert part.draws.equal(whole[:, :128]) and not part.converged


@settings(max_examples=150)
@given(st.sampled_from([0.02, 1.0]), st.floats(0, 1, exclude_max=True), st.binary(min_size=1, max_size=9))
def test_any_changed_bytes_of_a_checkpoint_are_noticed_or_harmless(original, tmp_path_factory, reach, where, content):
    whole, path = newest_checkpoint(original), tmp_path_factory.getbasetemp() / "damaged"
    shutil.copy(whole, path)
    overwrite(path, int(reach * where * (path.stat().st_size - len(content))), content)
    try:
        checkpoints.read(path, CPU, None)
    except rg.InputError:
        return
    torch.testing.assert_close(files.read_tensors(path), files.read_tensors(whole), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("where", [0.0, 0.01, 0.5, 0.999])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(folder, where):
    before, path = contents(folder / "draws"), newest_checkpoint(folder)
    overwrite(path, int(where * path.stat().st_size), b"\xfe" * 8)
    with pytest.warns(rg.SamplingWarning, match="older checkpoint"):
        assert stored(folder, resume=True).converged
    assert contents(folder / "draws") == before and not (folder / "superseded").exists()


@pytest.mark.parametrize("damage", [b"\0" * 40, b"xxxx"])
def test_a_checkpoint_without_checksums_whose_outline_is_damaged_is_named(tmp_path, damage):
    shutil.copy(newest_checkpoint(Path(__file__).parent / "format_2" / "float32"), path := tmp_path / "old")
    overwrite(path, path.read_bytes().index(b'"progress"') + 1, damage)
    with pytest.raises(rg.InputError, match="damaged"):
        checkpoints.read(path, CPU, None)


def test_draws_that_a_resumed_run_does_not_retrace_are_set_aside(folder):
    last = files.block_path(folder, 2, 0).read_bytes()
    newest_checkpoint(folder).unlink()
    with pytest.warns(rg.SamplingWarning, match="000002-rank0.safetensors on .* moved to"):
        assert stored(folder, resume=True, num_samples=400).draws.shape[1] == 400
    assert [path.read_bytes() for path in folder.glob("superseded/*/*")] == [last]


@pytest.mark.parametrize(
    ("name", "change"),
    [("status.json", {"blocks": "3"}), ("summary.json", {"modes": 7}), ("run.json", {"layout": {}})],
)
def test_a_damaged_description_is_named(folder, name, change):
    (folder / name).write_text(json.dumps(json.loads((folder / name).read_text()) | change))
    with pytest.raises(rg.InputError, match=f"{name} is .*damaged"):
        rg.load(folder)


def test_a_wrong_count_of_blocks_reaches_the_verdict_and_resuming_mends_it(folder):
    (folder / "status.json").write_text('{"status": "finished", "blocks": 2}')
    assert "256 draws" in rg.load(folder).warnings[0] and not rg.load(folder).converged
    stored(folder, resume=True)
    assert rg.load(folder).converged and rg.load(folder).draws.shape[1] == 300


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")  # TensorBoard's own writer
@pytest.mark.parametrize("replaced", [False, True])
def test_a_run_whose_folder_is_renamed_stops_and_resumes_there(original, tmp_path, replaced):
    old, new = tmp_path / "old", tmp_path / "new"

    def rename():
        old.rename(new)
        if replaced:
            stored(old, seed=1, num_samples=5)
            other.update(contents(old))

    other = {}
    with pytest.raises(OSError, match="no longer in .* resume the run where it is now"):
        output = rg.Output(folder=old, tensorboard=not replaced)
        sample(after_a_block(old, rename), 2, num_chains=32, num_samples=300, output=output)
    assert old.exists() == replaced and contents(old) == other
    assert stored(new, resume=True).draws.equal(rg.load(original).draws)
