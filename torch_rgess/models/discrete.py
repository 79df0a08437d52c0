"""Summing out discrete latents under vmap: Pyro's enumeration and plated contraction, with arithmetic that batches."""

import copy
from collections import OrderedDict
from typing import NamedTuple

import torch
from opt_einsum import get_symbol
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor
from torch.nn.functional import one_hot

from .handler import Message, as_value

RULED_OUT = -1e20  # the tilt of a state that is pinned out


class Enumerator(EnumMessenger):
    def __init__(self, first_dim: int, counts: dict[str, Tensor]) -> None:
        """Take ``counts``, the values of sites whose range may differ from one state of earlier sites to another."""
        super().__init__(first_dim)
        self.counts = counts

    def _pyro_sample(self, msg: Message) -> None:
        if (values := self.counts.get(msg["name"])) is not None:
            msg["fn"] = distribution = copy.copy(msg["fn"])
            distribution.enumerate_support = lambda expand: values.view(-1, *[1] * len(distribution.batch_shape))
        super()._pyro_sample(msg)

    def _pyro_post_sample(self, msg: Message) -> None:
        # Pyro reads the value's shape through .data, which vmap forbids; a stand-in has the same shape.
        super()._pyro_post_sample({**msg, "value": torch.empty(as_value(msg["value"]).shape, device="meta")})


class Factor(NamedTuple):
    values: Tensor  # with a symbol for each axis in its ``_pyro_dims``
    plates: frozenset[str]
    states: frozenset[str]  # the symbols of the enumerated axes


class BatchedLogRing(LogRing):
    def sumproduct(self, terms: list[Tensor], dims: set[str]) -> Tensor:
        terms = list(terms)
        # Variable elimination, the axis with the smallest table first: linear in the length of a chain.
        left = {symbol for symbol in dims if any(symbol in _dims(term) for term in terms)}
        while left:
            symbol = min(
                sorted(left), key=lambda s: len({d for term in terms if s in _dims(term) for d in _dims(term)})
            )
            left.remove(symbol)
            joined = _added([term for term in terms if symbol in _dims(term)])
            summed = _named(joined.logsumexp(_dims(joined).index(symbol)), _dims(joined).replace(symbol, ""))
            terms = [term for term in terms if symbol not in _dims(term)] + [summed]
        return _added(terms)


def factorise(sites: dict[str, Message], log_probs: dict[str, Tensor]) -> dict[str, Factor]:
    """Name each log-density's axes: even symbols for plates, odd ones for enumerated sites. Other axes are summed."""
    plate_symbols: dict[str, str] = {}
    factors = {}
    for name, values in log_probs.items():
        frames = [frame for frame in sites[name]["cond_indep_stack"] if frame.vectorized]
        plates = {f.dim: plate_symbols.setdefault(f.name, get_symbol(2 * len(plate_symbols))) for f in frames}
        states = {dim: get_symbol(2 * id_ + 1) for dim, id_ in sites[name]["infer"].get("_dim_to_id", {}).items()}
        axes = [axis for axis in range(-values.dim(), 0) if values.shape[axis] > 1]
        named = [axis for axis in axes if axis in plates or axis in states]
        if loose := [axis for axis in axes if axis not in named]:
            values = values.sum(loose, keepdim=True)
        symbols = "".join({**plates, **states}[axis] for axis in named)
        values = _named(values.reshape([values.shape[axis] for axis in named]), symbols)
        factors[name] = Factor(values, frozenset(plates.values()), frozenset(symbols) - set(plates.values()))
    return factors


def contract(factors: dict[str, Factor]) -> Tensor:
    """log Σ over the discrete states of Π over the factors and their plates."""
    tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    terms: list[Tensor] = []
    for factor in factors.values():
        (tree.setdefault(factor.plates, []) if factor.states else terms).append(factor.values)
    states = set().union(*(factor.states for factor in factors.values()))
    for contracted in contract_tensor_tree(tree, states, ring=BatchedLogRing()).values():
        terms.extend(contracted)
    return torch.stack([term.sum() for term in terms]).sum()


def marginal_likelihood(factors: dict[str, Factor], name: str) -> Tensor | None:
    """Each element's log-likelihood with its own discrete latents summed out; None if it shares any with others."""
    own = factors[name]
    related = {key: f for key, f in factors.items() if f.states and f.plates == own.plates}
    states = set().union(*(factor.states for factor in related.values()))
    if any(factor.states & states and key not in related for key, factor in factors.items()):
        return None
    ring, others = BatchedLogRing(), [factor.values for key, factor in related.items() if key != name]
    without = ring.sumproduct(others, states)
    ratio = _added([ring.sumproduct([*others, own.values], states), _named(-without, _dims(without))])
    return ratio.permute([_dims(ratio).index(symbol) for symbol in _dims(own.values) if symbol in own.plates])


def pin(index: Tensor, count: int, like: Tensor) -> Tensor:
    """A tilt, with the states on the last axis, that rules out all but ``index``."""
    return (1 - one_hot(index, count).to(like)) * RULED_OUT


def _dims(term: Tensor) -> str:
    return term._pyro_dims  # type: ignore[attr-defined]


def _named(term: Tensor, dims: str) -> Tensor:
    term._pyro_dims = dims  # type: ignore[attr-defined]
    return term


def _added(terms: list[Tensor]) -> Tensor:
    if len(terms) == 1:
        return terms[0]
    sizes = {symbol: size for term in terms for symbol, size in zip(_dims(term), term.shape, strict=True)}
    order = sorted(sizes, key=lambda symbol: (sizes[symbol], symbol))  # long axes last, where a CPU vectorises
    aligned = [
        term.permute([_dims(term).index(symbol) for symbol in order if symbol in _dims(term)]).reshape(
            [sizes[symbol] if symbol in _dims(term) else 1 for symbol in order]
        )
        for term in terms
    ]
    return _named(sum(aligned[1:], aligned[0]), "".join(order))
