"""The tutorial runs and its result is right, and the reference is whole."""

import re

import numpy as np
import torch
from scipy import special, stats

import torch_rgess as rg
from scripts import tutorial
from tests.seeds import shifted
from tests.support import ROOT, assert_evidence, assert_mean


def test_the_tutorial_agrees_with_a_quadrature(tmp_path):
    torch.set_default_dtype(torch.float32)
    scope = tutorial.run(tmp_path, shifted())
    day, y, result = scope["day"].double().numpy(), scope["y"].double().numpy(), scope["result"]
    # Given the frequency and the noise, the data are Gaussian.
    frequencies, noises = 0.02 + 0.1 * (np.arange(2000) + 0.5) / 2000, 4 * (np.arange(1000) + 0.5) / 1000
    values, axes = np.linalg.eigh(np.cos(2 * np.pi * frequencies[:, None, None] * (day[:, None] - day)))
    log_p = np.stack([stats.norm.logpdf(y @ axes, 0, (values + noise**2) ** 0.5).sum(1) for noise in noises], 1)
    log_p = special.logsumexp(log_p + stats.halfnorm.logpdf(noises), 1) + np.log(4 / 1000 / 2000)
    assert result.converged and scope["table"]["cycle"]["probability"] > 0.9 and len(list(tmp_path.iterdir())) == 3
    assert_evidence(result, special.logsumexp(log_p))
    assert_mean(result.get_samples(True)["period"] < 14, special.softmax(log_p)[frequencies > 1 / 14].sum())


def test_the_reference_lists_every_public_name():
    assert sorted(re.findall(r"::: torch_rgess\.(\w+)", (ROOT / "docs" / "reference.md").read_text())) == sorted(
        rg.__all__
    )
