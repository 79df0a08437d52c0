"""The code on each framework's page of the manual."""

import re

import pytest
import yaml

from tests.seeds import shifted
from tests.support import ROOT


def code(page, language):
    text = (ROOT / "docs" / f"from-{page}.md").read_text(encoding="utf-8")
    return re.search(f"```{language}\n(.*?)```", text, re.DOTALL)[1].replace("seed=0", f"seed={shifted()}")


@pytest.mark.parametrize(("page", "modes"), [("jax", 2), ("pymc", 4), ("bilby", 2)])
def test_a_page_finds_its_modes(page, modes, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code(page, "python"), scope := {})
    result = scope["result"]
    if page == "bilby":
        assert result.meta_data["rgess"]["converged"] and len(result.meta_data["rgess"]["masses"]) == modes
    else:
        assert result.converged and len(result.modes) == modes


def test_cobayas_page(cobaya, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    products = cobaya.run(yaml.safe_load(code("cobaya", "yaml").replace("seed: 0", f"seed: {shifted()}")))[1].products()
    assert products["converged"] and (tmp_path / "chains" / "ring.1.txt").exists()
