"""Draws as a pandas table."""

from collections.abc import Collection, Mapping
from typing import Any

from torch import Tensor

from ..support.memory import check_memory
from ..targets.sites import Site
from .subsampling import FEWER


def data_frame(samples: Mapping[str, Tensor], sites: list[Site], hidden: Collection[str]) -> Any:
    """``[chain, draw, *shape]`` sites, with a column for each element but the ``hidden`` ones."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_dataframe needs pandas: pip install pandas.") from None

    check_memory(2 * sum(each.nbytes for each in samples.values()), "A table of these draws", FEWER)
    index = pandas.MultiIndex.from_product([*map(range, samples[sites[0].name].shape[:2])], names=["chain", "draw"])
    parts = [
        pandas.DataFrame(samples[site.name].reshape(len(index), site.size).numpy(), index, site.labels(), copy=True)
        for site in sites
    ]
    return pandas.concat(parts, axis=1).drop(columns=list(hidden))
