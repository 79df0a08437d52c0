"""A result as ArviZ holds one: an InferenceData before ArviZ 1.0, and an xarray DataTree since."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .. import __version__
from ..errors import InputError
from ..targets.sites import Site


def inference_data(
    groups: Mapping[str, dict[str, Tensor]],
    data: Mapping[str, Tensor],
    sites: list[Site],
    verdict: dict[str, Any],
    coords: Mapping[str, Any],
    given_dims: Mapping[str, Sequence[str]],
) -> Any:
    """``groups`` hold ``[chain, draw, ...]`` values by ArviZ's names; an empty one is left out."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz, or this package's arviz extra.") from None

    # A plate that shares its name with a site, or with one of ArviZ's own dimensions, would clash with it.
    taken = {"chain", "draw", *(site.name for site in sites)}
    dims = {
        site.name: [
            f"{site.name}_dim_{axis}" if plate is None else plate + "_dim" * (plate in taken)
            for axis, plate in enumerate(site.dims)
        ]
        for site in sites
    }
    shapes = {name: value.shape[2:] for values in groups.values() for name, value in values.items()}
    dims |= _checked(given_dims, coords, shapes | {site.name: site.shape for site in sites}, dims)
    groups["sample_stats"]["lp"] = groups["sample_stats"].pop("log_prob")
    trees = "sample_dims" in inspect.signature(arviz.dict_to_dataset).parameters
    keyword = "sample_dims" if trees else "default_dims"

    def dataset(values: Mapping[str, Tensor], leading: list[str]) -> Any:
        arrays = {name: value.numpy() for name, value in values.items()}
        # A log-likelihood has no event axes, so it takes only the first of its site's names.
        names = {name: dims.get(name, [])[: array.ndim - len(leading)] for name, array in arrays.items()}
        attrs = {"inference_library": "torch_rgess", "inference_library_version": __version__, **verdict}
        return arviz.dict_to_dataset(arrays, dims=names, coords=dict(coords), attrs=attrs, **{keyword: leading})

    with warnings.catch_warnings():
        # ArviZ suspects swapped axes; here it is the design.
        warnings.filterwarnings("ignore", "More chains|Found chain dimension to be longer")
        datasets = {name: dataset(values, ["chain", "draw"]) for name, values in groups.items() if values}
    if data:
        datasets["observed_data"] = dataset(data, [])
    if not trees:
        return arviz.InferenceData(**datasets)
    from xarray import DataTree

    return DataTree.from_dict(datasets)


def _checked(
    given: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
    shapes: Mapping[str, Sequence[int]],
    defaults: Mapping[str, list[str]],
) -> dict[str, list[str]]:
    """The user's names of dimensions, once they and the labels fit the sites."""
    dims = {name: [each] if isinstance(each, str) else list(each) for name, each in given.items()}
    for name, own in dims.items():
        if name not in shapes:
            raise InputError(f"dims names {name!r}, but the sites are: {', '.join(shapes)}.")
        if len(own) != len(shapes[name]):
            raise InputError(f"dims gives {name!r} {len(own)} name(s), but its shape is {list(shapes[name])}.")
    for name, own in {**defaults, **dims}.items():
        for dim, size in zip(own, shapes[name], strict=False):
            if dim in coords and len(coords[dim]) != size:
                raise InputError(f"coords has {len(coords[dim])} labels for {dim!r}, but {name!r} has {size} along it.")
    return dims
