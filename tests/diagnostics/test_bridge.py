import torch

from tests.support import Z
from torch_rgess.diagnostics.bridge import bridge_sums, bridged


def estimate(sd, pivot, chains=64):
    """π is e³ N(0, I) in 20-D, and q is N(0, sd² I)."""

    def log_r(x):
        return 3 + (x.square() / 2 * (sd**-2 - 1) + torch.tensor(sd).log()).sum(2)

    draws, offers = torch.randn(2, 50, chains, 20)
    return bridged(bridge_sums(log_r(draws), log_r(sd * offers), pivot), pivot)


def test_its_error_is_honest_under_a_mixture_too_narrow_for_importance_sampling():
    runs = [estimate(0.65, pivot=2.0) for _ in range(100)]
    scores = torch.tensor([(run.value - 3) / run.error for run in runs])
    assert all(run.note is None for run in runs)
    assert scores.mean().abs() < Z / 10 and (scores.std() - 1).abs() < Z / 200**0.5


def test_it_says_when_it_cannot_tell():
    assert "overlap" in estimate(0.1, 3.0).note and "chains" in estimate(1.0, 3.0, chains=2).note
