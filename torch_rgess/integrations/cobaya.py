"""The sampler for Cobaya's ``sampler:`` block, where it is named ``torch_rgess.integrations.cobaya.RGESS``."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump_file

import torch_rgess as rg

STARTS = 32
_models: list[Any] = []  # that of the run in hand. Each process has its own, since a theory code does not pickle


class RGESS(Sampler):
    """torch_rgess's default sampler. ``products()`` has ``sample``, ``logZ``, ``logZstd`` and the verdict."""

    sampler_type: str = "mcmc"
    supports_periodic_params = True

    seed: int | None = None
    ess: float | None = None  # this and the next two are rg.Stop's
    max_evaluations: int | None = None
    max_seconds: float | None = None
    exploration: float = 1.0
    checkpoint_seconds: float = 60.0
    progress: bool = True

    _at_resume_prefer_new = [
        *Sampler._at_resume_prefer_new,
        *("ess", "max_evaluations", "max_seconds", "checkpoint_seconds", "progress"),
    ]

    def initialize(self) -> None:
        self._products: dict[str, Any] = {}

    def run(self) -> None:
        with _serving(self.model) as pool:
            if mpi.is_main_process():
                self._conclude(self._sample(pool))

    def samples(self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False) -> Any:
        """The draws, which need no burn-in removed. Under MPI the other ranks have them only if ``combined``."""
        collection = self._products.get("sample")
        if to_getdist and collection is not None:
            collection = collection.to_getdist()
        return mpi.share_mpi(collection) if combined or to_getdist else collection

    def products(self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False) -> dict[str, Any]:
        sample = self.samples(combined, skip_samples, to_getdist)
        rest = {name: value for name, value in self._products.items() if name != "sample"}
        return {**(mpi.share_mpi(rest) if combined or to_getdist else rest), "sample": sample}

    def _sample(self, pool: Any) -> "rg.Result":
        prior, starts = self.model.prior, None
        if any(not isinstance(each, float) or not math.isnan(each) for each in prior.ref_pdf):
            rng = np.random.default_rng(self.seed)
            near = [prior.reference(warn_if_no_ref=False, random_state=rng) for _ in range(STARTS // 2)]
            starts = np.concatenate([near, prior.sample(STARTS // 2, ignore_external=True, random_state=rng)])
        output = None
        if self.output:
            folder, seconds = _folder(self.output), self.checkpoint_seconds
            output = rg.Output(folder=folder, resume="auto", checkpoint_seconds=seconds, tensorboard=False)
        return rg.sample(
            rg.NumpyTarget(_log_likelihood, vectorize=False, pool=pool),
            prior=dict(zip(prior.params, prior.pdf, strict=True)),
            init=starts,
            periodic=prior._periodic_bounds,
            exploration=self.exploration,
            stop=rg.Stop(ess=self.ess, evaluations=self.max_evaluations, seconds=self.max_seconds),
            output=output,
            seed=self.seed,
            progress=self.progress,
        )

    def _conclude(self, result: "rg.Result") -> None:
        assert result.blobs is not None
        collection = SampleCollection(self.model, self.output, name="1", sample_type="mcmc")
        ends = np.cumsum([len(self.model.prior), len(self.model.likelihood)])
        for values, blobs in zip(result.draws.flatten(0, 1).numpy(), result.blobs.flatten(0, 1).numpy(), strict=True):
            logpriors, loglikes, derived = np.split(blobs, ends)
            collection.add(values, logpriors=logpriors, loglikes=loglikes, derived=derived)
        collection.out_update()
        verdict = {"converged": result.converged, "warnings": result.warnings}
        figures = {"logZ": result.log_evidence, "logZstd": result.log_evidence_error, **verdict}
        if self.output:
            yaml_dump_file(self.output.add_suffix("logZ", separator="."), figures, error_if_exists=False)
        self._products = {"sample": collection, "result": result, **figures}
        (self.log.info if result.converged else self.log.warning)("\n%s", result.summary())

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> list[tuple[Any, Any]]:
        if minimal:
            return [(re.compile(r"run\.json"), str(_folder(output)))]
        evidence = re.compile(re.escape(f"{output.prefix}.logZ".lstrip(".")))
        return [(None, str(_folder(output))), (output.collection_regexp(name=None), None), (evidence, None)]

    @classmethod
    def get_version(cls) -> str:
        return rg.__version__


def _folder(output: Any) -> Path:
    return Path(output.add_suffix("rgess", separator="_"))


def _log_likelihood(values: np.ndarray) -> Any:
    """All but the one-dimensional priors, which the sampler has. Its blobs make a row of the collection."""
    point = _models[-1].logposterior(values)
    if not np.isfinite(point.logpost):
        return float(point.logpost)
    return sum(point.logpriors[1:]) + sum(point.loglikes), point.logpriors, point.loglikes, point.derived


@contextmanager
def _serving(model: Any) -> Iterator[Any]:
    """Under MPI, the first rank gets a pool of the others, and they evaluate their models until it leaves."""
    _models.append(model)
    try:
        if not mpi.more_than_one_process():
            yield None
            return
        from mpi4py.futures import MPICommExecutor

        with MPICommExecutor(mpi.get_mpi_comm()) as pool:
            yield pool
    finally:
        _models.pop()
