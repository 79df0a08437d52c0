"""The calibration's known answers are right, its judge tells a wrong run, and its records follow the source."""

import math
import shutil
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.special import logsumexp, softmax

from scripts import compare
from scripts.backends import backend
from scripts.calibration import judge, tables, trials
from scripts.calibration.families import FAMILIES, generated, separable
from scripts.checkouts import ROOT, Checkout, Records
from tests.seeds import numpy_generator, shifted
from tests.support import Z

NUMPY = backend("numpy")


@pytest.fixture(autouse=True)
def small_references(monkeypatch):
    monkeypatch.setattr("scripts.calibration.families.case.EXACT_DRAWS", 100_000)
    monkeypatch.setattr(separable, "DRAWS", 50_000)
    monkeypatch.setattr(separable, "WANTED_ESS", 30_000)


def smallest(family, dim):
    cases = (generated(family, shifted(number)) for number in range(999))
    return next(case for case in cases if case.dim <= dim)


@pytest.mark.parametrize("family", FAMILIES)
def test_torch_in_float32_and_numpy_at_one_point_are_one_function(family):
    case = smallest(family, {"many_dimensions": 70, "sinusoids": 4, "peaks": 4}.get(family, 3))
    reference = case.reference(rng := numpy_generator())
    x = reference.x[rng.choice(len(reference.x), 20, p=reference.weights)].astype(np.float32)
    batched, at_a_point = case.build(backend("torch"))(torch.from_numpy(x)), case.build(NUMPY)
    assert batched.dtype == torch.float32 and np.allclose(
        batched, [at_a_point(row) for row in x.astype(float)], atol=0.02
    )


@pytest.mark.parametrize(
    "family", ["separate", "skewed", "ripples", "funnels", "ridges", "exponentials", "rationals", "peaks", "signals"]
)
def test_the_reference_draws_and_evidence_belong_to_the_density(family):
    """For any density g, the mean of g/π over draws of π is 1/Z. Here g is even on a box within one mode."""
    case = smallest(family, {"peaks": 4}.get(family, 3))
    x, log_evidence, weights, _ = case.reference(numpy_generator())
    weights, log_prob = np.full(len(x), 1 / len(x)) if weights is None else weights, case.build(NUMPY)
    # The box is about a typical draw, with sides that follow the curvature there.
    centre = x[np.argsort(log_prob(x[:2000]))[-300]]
    exact = case.build(backend("torch", dtype=torch.float64))
    curvatures, axes = np.linalg.eigh(-torch.autograd.functional.hessian(exact, torch.from_numpy(centre)).numpy())
    halves = np.minimum(np.abs(curvatures) ** -0.5, np.sqrt(weights @ ((x - centre) @ axes) ** 2)) / 2
    inside = (np.abs((x - centre) @ axes) < halves).all(1) & (weights > 0)
    terms = weights[inside] * np.exp(log_evidence - log_prob(x[inside])) / np.prod(2 * halves)
    error = math.sqrt((terms**2).sum())
    assert abs(terms.sum() - 1) < Z * error and error < 0.2


def test_a_curves_truth_matches_a_plain_grid():
    case = smallest("exponentials", 2)
    truth = judge.truth_of(case, shifted())
    axes = [np.linspace(2 * low - middle, 2 * high - middle, 801) for low, *_, middle, _, _, _, high in truth.quantiles]
    log_p = case.build(NUMPY)(np.stack(np.meshgrid(*axes, indexing="ij"), -1))
    steps = [axis[1] - axis[0] for axis in axes]
    assert abs(logsumexp(log_p, b=math.prod(steps)) - truth.log_evidence) < Z * truth.evidence_error
    below = np.interp(truth.quantiles[0], axes[0] + steps[0] / 2, softmax(log_p).sum(1).cumsum())
    assert (np.abs(below - judge.LEVELS) < Z * np.sqrt(judge.LEVELS * (1 - judge.LEVELS) / truth.size)).all()


def as_a_result(x, log_evidence, converged=True, note=None):
    """Independent draws, as 100 chains."""
    rows = {column: {"ess_bulk": len(x), "ess_tail": len(x)} for column in range(x.shape[1])}
    return SimpleNamespace(
        draws=torch.from_numpy(x[: len(x) // 100 * 100]).view(100, -1, x.shape[1]), summary=lambda: rows,
        converged=converged, log_evidence=log_evidence, log_evidence_error=0.002, log_evidence_note=note,
    )  # fmt: skip


def test_the_judge_passes_exact_draws_and_names_each_fault():
    case = replace(smallest("funnels", 4), membership=lambda x: np.c_[x[:, 1] > x[:, 2], x[:, 1] <= x[:, 2]])
    truth, (x, log_evidence, *_) = judge.truth_of(case, shifted()), case.reference(numpy_generator(1))

    def verdict(x, log_evidence=log_evidence, **options):
        record = judge.judged(as_a_result(x, log_evidence, **options), case, truth)
        return record["outcome"], record["failed"]

    assert verdict(x) == (judge.RIGHT, []) and verdict(x, converged=False) == (judge.FALSE_ALARM, [])
    assert verdict(x * [0.95, *[1] * (case.dim - 1)]) == (judge.WRONG, ["quantiles"])
    assert verdict(x[x[:, 0] > np.quantile(x[:, 0], 0.002)]) == (judge.WRONG, ["quantiles"])
    assert "masses" in verdict(x[(x[:, 1] > x[:, 2]) | (np.arange(len(x)) % 2 == 0)])[1]
    assert verdict(x, log_evidence - 0.02) == (judge.WRONG, ["evidence"])
    assert verdict(x, math.nan, note="unreliable")[0] == verdict(x[:300], converged=False)[0] == judge.FLAGGED


def test_a_run_that_lacks_a_mode_is_counted_as_wrong():
    torch.set_default_dtype(torch.float32)
    whole = next(
        case
        for case in (generated("separate", shifted(number)) for number in range(999))
        if case.dim < 5 and case.membership(np.zeros((1, case.dim))).shape[1] == 2
    )
    truth = judge.truth_of(whole)
    x = whole.reference(numpy_generator()).x
    heavier = x[whole.membership(x).argmax(1) == np.argmax(truth.masses)]
    half_blind = replace(whole, bounds=list(zip(*np.quantile(heavier, [0.02, 0.98], axis=0), strict=True)))
    record = {
        "family": "separate",
        "number": 0,
        "form": "torch",
        **trials.sampled(half_blind, "torch", shifted(), truth),
    }
    assert record["outcome"] in (judge.WRONG, judge.FLAGGED) and {"quantiles", "evidence"} <= {*record["failed"]}
    assert "| torch | separate | 1 | 0 |" in tables.outcomes([record])


def test_records_follow_the_source_and_a_run_gets_its_own_copy(tmp_path):
    def version():
        import torch_rgess

        return {"version": torch_rgess.__version__, "dtype": str(torch.get_default_dtype())}

    shutil.copytree(ROOT / "torch_rgess", tmp_path / "torch_rgess", ignore=shutil.ignore_patterns("__pycache__"))
    same = Checkout(tmp_path)
    with (tmp_path / "torch_rgess" / "__init__.py").open("a") as file:
        file.write('__version__ = "edited"\n')
    edited = Checkout(tmp_path)
    assert same.key == Checkout().key != edited.key
    assert edited.run(version, 60) == {"version": "edited", "dtype": "torch.float32"}
    assert same.run(lambda: sum(range(10**12)), 0.05) == {"failure": "over 0.05 s"}
    kept = Records(tmp_path / "records.jsonl")
    assert [kept.get(key, partial(int, value)) for key, value in ("a1", "b2", "a3")] == [1, 2, 1]


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_a_comparison_alternates_and_goes_on_until_it_resolves_5_percent(noise):
    def run(version):
        order.append(version)
        drift = 1.004 ** len(order)
        return {"seconds": {"old": 1.0, "new": 1.2}[version] * drift * rng.lognormal(0, noise)}

    rng, order = numpy_generator(), []
    pairs = compare.until_resolved(partial(compare.alternated, run, ["old", "new"]), 200)
    ratio = compare.Ratio.of(pairs, "seconds")
    assert order[:4] == ["old", "new", "new", "old"] and ratio.resolved and (noise > 0.01 or len(pairs) < 8)
    assert abs(math.log(ratio.value / 1.2)) < Z * noise * math.sqrt(2 / len(pairs))
