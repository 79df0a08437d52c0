"""Our own runs of docs/speed.md, by name. Each is made only in the process that will time it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..backends import backend
from .multilevel_models import MODELS, bound
from .pyro_cases import CASES

Run = Callable[[int], Any]  # a seed -> a Result
Maker = Callable[[Any, Path], Run]  # the package and the data's folder -> a run


def _sampling(rg: Any, target: Any, **options: Any) -> Run:
    return lambda seed: rg.sample(target, **options, seed=seed, device="cpu", progress=False)


def _beside_peers(name: str, rg: Any, data: Path) -> Run:
    from . import cases

    case, xp = getattr(cases, name)(data), backend("torch")
    start = torch.distributions.Normal(xp.array(case.start_mean), xp.array(case.start_sd))
    return _sampling(rg, case.build(xp), init=start)


def _pyro_model(name: str, rg: Any, data: Path) -> Run:
    torch.manual_seed(0)
    model, read = CASES[name]
    return _sampling(rg, rg.PyroTarget(model, *read(data)))


def _pyro_kernel(name: str, rg: Any, data: Path) -> Run:
    import pyro.infer

    torch.manual_seed(0)
    model, args = CASES[name][0], CASES[name][1](data)

    def run(seed: int) -> Any:
        pyro.infer.MCMC(kernel := rg.RGESS(model, seed=seed), num_samples=500, disable_progbar=True).run(*args)
        return kernel.result

    return run


def _multilevel(name: str, rg: Any, data: Path) -> Run:
    return _sampling(rg, rg.PyroTarget(bound(name, "pyro", data)))


def _few_calls(name: str, rg: Any, data: Path) -> Run:
    from . import nested_cases

    case = nested_cases.CASES[name](data)
    return _sampling(rg, rg.NumpyTarget(case.build(np)), bounds=[(0, 1)] * case.dim, periodic=case.periodic)


def _clusters(sizes: list[int], rg: Any, data: Path) -> Run:
    from . import clusters

    torch.set_default_dtype(torch.float64)
    target, options = (clusters.in_a_plane(sizes) if sizes else clusters.galaxies(data))(rg)
    return _sampling(rg, target, **options)


def _autoregression(dim: int, rg: Any, data: Path) -> Run:
    from .scaling import autoregression

    return _sampling(rg, autoregression(dim, "cpu")[0], dim=dim, num_chains=64, sampler=rg.Sampler(gradients=True))


def _named(make: Callable[..., Run], *names: str) -> dict[str, Maker]:
    return {name: partial(make, name) for name in names}


RUNS: dict[str, Maker] = {
    **_named(_beside_peers, "four_modes", "litters", "covtype", "eight_schools", "gaussian_100d", "galaxies"),
    **_named(_pyro_kernel, "normal mean", "logistic regression"),
    **_named(_pyro_model, "hidden Markov", "growth curve", "diamonds", "ordered mixture"),
    **_named(_multilevel, *MODELS),
    **_named(_few_calls, "gaussian_3", "gaussian_8", "log_gamma", "egg_box", "sensor_network", "known_planet"),
    "galaxies, 3 normals": partial(_clusters, []),
    "5 clusters": partial(_clusters, [10, 20, 30, 40, 50]),
    **{f"{count} clusters": partial(_clusters, [20] * count) for count in (3, 6, 12)},
    **{f"autoregression, {dim}-D": partial(_autoregression, dim) for dim in (100, 1000)},
}
