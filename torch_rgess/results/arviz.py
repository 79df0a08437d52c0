"""A result as ArviZ holds one: an InferenceData before ArviZ 1.0, and an xarray DataTree since."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .. import __version__
from ..targets.sites import Site


def inference_data(
    samples: Mapping[str, Tensor],
    stats: dict[str, Tensor],
    log_likelihood: Mapping[str, Tensor],
    data: Mapping[str, Tensor],
    sites: list[Site],
    verdict: dict[str, str],
) -> Any:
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
    stats["lp"] = stats.pop("log_prob")
    trees = "sample_dims" in inspect.signature(arviz.dict_to_dataset).parameters
    keyword = "sample_dims" if trees else "default_dims"

    def dataset(values: Mapping[str, Tensor], leading: list[str]) -> Any:
        arrays = {name: value.numpy() for name, value in values.items()}
        # A log-likelihood has no event axes, so it takes only the first of its site's names.
        names = {name: dims.get(name, [])[: array.ndim - len(leading)] for name, array in arrays.items()}
        attrs = {"inference_library": "torch_rgess", "inference_library_version": __version__, **verdict}
        return arviz.dict_to_dataset(arrays, dims=names, attrs=attrs, **{keyword: leading})

    groups = {"posterior": samples, "sample_stats": stats, "log_likelihood": log_likelihood}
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
