"""The calibration benchmark's known answers are right, and it can tell a wrong run."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal

from scripts.calibration import __main__ as calibration
from scripts.calibration import sinusoids
from tests.seeds import numpy_generator, shifted


@pytest.mark.parametrize("family", ["separate", "skewed", "ripples"])
def test_masses_and_evidence_match_quadrature_in_two_dimensions(family):
    cases = (calibration.FAMILIES[family](numpy_generator(seed)) for seed in range(200))
    case = next(case for case in cases if case.dim == 2 and (family == "ripples" or case.modes <= 3))
    half, step = (12, 0.02) if family == "ripples" else (90, 0.1)
    grid = torch.cartesian_prod(*[torch.arange(-half, half, step)] * 2)
    log_p = torch.cat([case.log_prob(rows) for rows in grid.split(2**14)])
    assert float(log_p.logsumexp(0)) + 2 * math.log(step) == pytest.approx(case.log_evidence, abs=2e-3)
    kept = log_p > log_p.max() - 20
    shares = log_p[kept].softmax(0) @ case.membership(grid[kept]).double()
    assert torch.allclose(shares, case.masses, atol=2e-3)


def test_amplitudes_integrate_out_as_a_gaussian_says():
    basis, y = torch.randn(3, 2, 7), torch.randn(7)
    design = torch.cat([basis[0], basis[2]])
    truth = MultivariateNormal(torch.zeros(7), torch.eye(7) + sinusoids.AMPLITUDE_SD**2 * design.T @ design).log_prob(y)
    assert sinusoids._log_marginal(basis, y, 2)[0, 2] == pytest.approx(truth + 3.5 * math.log(2 * math.pi))


def test_a_run_that_lacks_a_mode_is_counted_as_wrong(monkeypatch):
    def half_blind(rng):
        case = calibration.separate(rng)
        while not (case.dim < 5 and 2 <= case.modes <= 3 and case.masses[0] > 0.1):
            case = calibration.separate(rng)
        hidden = lambda x: case.log_prob(x) + (1 - case.membership(x)[:, 0]).clamp_min(1e-300).log()  # noqa: E731
        return type(case)(**{**vars(case), "log_prob": hidden})

    monkeypatch.setitem(calibration.FAMILIES, "separate", half_blind)
    record = calibration.trial("separate", shifted())
    assert record["outcome"] in ("wrong but converged", "flagged") and record["evidence_error"] < -0.1
    assert "| separate | 1 | 0 |" in calibration.tabulate([record])
