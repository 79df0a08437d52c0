"""A PyMC model, as it is."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .. import InputError, ModelTarget, NumpyTarget


class PyMCTarget(ModelTarget):
    """The posterior of a ``pymc.Model``, with its variables, deterministics, dims, coords and observed data.

    Args:
        model: with continuous free variables only. Default: that of the enclosing ``with`` block.
        workers: how many processes to share the points among.
    """

    def __init__(self, model: Any = None, *, workers: int | None = None) -> None:
        try:
            import pymc as pm
            from pymc.distributions import transforms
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
        (log_p, *x), y = pm.pytensorf.join_nonshared_inputs(point, [model.logp(), *values], model.value_vars)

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
        rvs, constrain = {rv.name: rv for rv in model.free_RVs}, compiled(x)
        unconstrain = _of_parameters(model, _joined([_unconstrained(model, rv) for rv in rvs.values()]))
        derived = {each.name: each for each in model.deterministics}
        derive = _of_parameters(model, [*derived.values()]) if derived else lambda _: []

        def starts(count: int, seed: int) -> np.ndarray:
            """Draws of the prior. NaN for what has none, or breaks a constraint such as an order."""
            try:
                draws = pm.draw([*rvs.values()], max(count, 2), random_seed=seed)
            except (NotImplementedError, ValueError):
                return np.full((count, sum(each.size for each in point.values())), np.nan)
            with np.errstate(all="ignore"):
                rows = [unconstrain(dict(zip(rvs, row, strict=True))) for row in zip(*draws, strict=True)]
            return np.array(rows[:count])

        super().__init__(
            density,
            initial={name: point[model.rvs_to_values[rv].name] for name, rv in rvs.items()},
            constrain=lambda flat: dict(zip(rvs, constrain(flat), strict=True)),
            unconstrain=unconstrain,
            derive=lambda values: dict(zip(derived, derive(values), strict=True)),
            starts=starts,
            # PyMC wraps an angle, so on the whole line its density would be improper.
            angles=[name for name, rv in rvs.items() if model.rvs_to_transforms[rv] is transforms.circular],
            improper=[name for name, rv in rvs.items() if type(rv.owner.op).__name__ in ("FlatRV", "HalfFlatRV")],
            observed=pm.backends.arviz.find_observations(model),
            dims=model.named_vars_to_dims,
            coords={name: labels for name, labels in model.coords.items() if labels is not None},
        )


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


def _unconstrained(model: Any, rv: Any) -> Any:
    transform = model.rvs_to_transforms[rv]
    return rv if transform is None else transform.forward(rv, *rv.owner.inputs)


def _of_parameters(model: Any, outputs: Any) -> Callable[[dict[str, np.ndarray]], Any]:
    """Compile ``outputs`` as a function of the free variables' values, by name."""
    function = model.compile_fn(outputs, inputs=model.free_RVs, point_fn=False, on_unused_input="ignore")
    return lambda values: function(*(np.asarray(values[rv.name], rv.dtype) for rv in model.free_RVs))
