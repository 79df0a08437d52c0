"""A PyMC model, as it is."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import InputError, NumpyTarget
from ..targets.mapped import Description, MappedModel
from ..targets.sites import Site


class PyMCTarget(MappedModel):
    """The posterior of a ``pymc.Model``, with its variables, deterministics, dims, coords and observed data.

    Args:
        model: with continuous free variables only. Default: that of the enclosing ``with`` block.
        workers: how many processes to share the points among.
    """

    def __init__(self, model: Any = None, *, workers: int | None = None) -> None:
        try:
            import pymc as pm
        except ImportError:
            raise ImportError("PyMCTarget needs PyMC: pip install pymc, or this package's pymc extra.") from None
        model = pm.Model.get_context(error_if_none=False) if model is None else model
        if not isinstance(model, pm.Model):
            raise InputError(f"PyMCTarget needs a pymc.Model; got {type(model).__name__}.")
        if discrete := [rv.name for rv in model.free_RVs if not rv.dtype.startswith("float")]:
            raise InputError(
                f"The variable {discrete[0]!r} is discrete, and cannot be sampled. Sum it out, as pm.Mixture and "
                "pymc_extras.marginalize do, or write the model in Pyro, where that is done for you."
            )
        if not model.free_RVs:
            raise InputError("The model has no free variable, so there is nothing to sample.")

        point = model.initial_point(random_seed=0)
        values = model.replace_rvs_by_values(model.free_RVs)
        (log_p, x), y = pm.pytensorf.join_nonshared_inputs(point, [model.logp(), _joined(values)], model.value_vars)

        def compiled(output: Any) -> Callable[[np.ndarray], Any]:
            function = model.compile_fn(output, inputs=[y], point_fn=False, on_unused_input="ignore")
            return lambda flat: function(flat.astype(y.dtype, copy=False))

        value, gradient = compiled(log_p), _gradient(log_p, y)
        density = NumpyTarget(
            lambda flat: float(value(flat)),
            gradient=gradient is not None and compiled(gradient),
            vectorize=False,
            workers=workers,
        )
        super().__init__(density, _described(model, point, compiled(x)))


def _gradient(log_p: Any, y: Any) -> Any:
    """None for a model with an operation that has no derivative."""
    from pymc.pytensorf import rewrite_pregrad
    from pytensor.gradient import NullTypeGradError, grad

    try:
        return grad(rewrite_pregrad(log_p), y, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return None


def _joined(variables: Sequence[Any]) -> Any:
    import pytensor.tensor as pt

    return pt.concatenate([pt.as_tensor(each).ravel() for each in variables])


def _described(model: Any, point: dict[str, np.ndarray], constrain: Callable[[np.ndarray], np.ndarray]) -> Description:
    import pymc as pm
    from pymc.distributions.transforms import circular

    rvs, shapes = model.free_RVs, model.eval_rv_shapes()

    def site(name: str, shape: Sequence[int]) -> Site:
        dims = list(model.named_vars_to_dims.get(name, ()))
        return Site(name, [*map(int, shape)], dims if len(dims) == len(shape) else [None] * len(shape))

    def of_sites(outputs: Any) -> Callable[[np.ndarray], Any]:
        function = model.compile_fn(outputs, inputs=rvs, point_fn=False, on_unused_input="ignore")
        ends = np.cumsum([each.size for each in sites])
        return lambda x: function(
            *(
                part.reshape(own.shape).astype(rv.dtype)
                for rv, own, part in zip(rvs, sites, np.split(x, ends), strict=False)
            )
        )

    sites = [site(rv.name, shapes[rv.name]) for rv in rvs]
    free = [Site(rv.name, list(point[model.rvs_to_values[rv].name].shape)) for rv in rvs]
    transforms = [model.rvs_to_transforms[rv] for rv in rvs]
    of_each = [transform for transform, own in zip(transforms, free, strict=True) for _ in range(own.size)]
    unconstrain = of_sites(
        _joined(
            [
                rv if each is None else each.forward(rv, *rv.owner.inputs)
                for rv, each in zip(rvs, transforms, strict=True)
            ]
        )
    )
    initial = np.concatenate([point[each.name].ravel() for each in model.value_vars]).astype(float)
    derive = of_sites(model.deterministics) if model.deterministics else lambda _: []
    derived = [
        site(each.name, value.shape)
        for each, value in zip(model.deterministics, derive(constrain(initial)), strict=True)
    ]
    data = {name: np.asarray(values) for name, values in pm.backends.arviz.find_observations(model).items()}
    flat = [rv.name for rv in rvs if type(rv.owner.op).__name__ in ("FlatRV", "HalfFlatRV")]

    def starts(count: int, seed: int) -> np.ndarray:
        """Draws of the prior. What has none, or breaks a constraint such as an order, lies about the initial point."""
        y = initial + np.random.default_rng(seed).uniform(-2, 2, (count, len(initial)))
        try:
            draws = pm.draw(_joined(rvs), count, random_seed=seed).reshape(count, -1)
        except (NotImplementedError, ValueError):
            return y
        with np.errstate(all="ignore"):
            drawn = np.array([unconstrain(x) for x in draws])
        return np.where(np.isfinite(drawn), drawn, y)

    return Description(
        free=free,
        # PyMC wraps an angle, so on the whole line its density would be improper.
        bounds=[(-np.pi, np.pi) if each is circular else (-np.inf, np.inf) for each in of_each],
        transformed=[each is not None for each in of_each],
        sites=sites,
        derived=derived,
        observed=[site(name, values.shape) for name, values in data.items()],
        data=data,
        coords={name: list(labels) for name, labels in model.coords.items() if labels is not None},
        constrain=constrain,
        unconstrain=unconstrain,
        derive=derive,
        starts=starts,
        no_evidence=f"the prior of {flat[0]!r} is improper" if flat else None,
    )
