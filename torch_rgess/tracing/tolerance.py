"""Which tensors of a recording may be rounded differently.

In ``log(1 - p + 1e-10)`` the order of the sum decides between a number and -inf. In a term that is only added to the
log-density it decides nothing. So arithmetic is regrouped only where the way to the output is known to be smooth.
"""

from .recording import Call, Recording, Slot, aten, leaves

# An error in an argument gives these an error of that order in the result.
_PASSING = {
    aten.add, aten.sub, aten.rsub, aten.mul, aten.div, aten.neg, aten.sum, aten.mean, aten.cumsum, aten.mm, aten.bmm,
    aten.exp, aten.logsumexp, aten.logaddexp, aten._log_softmax, aten.where, aten.masked_fill, aten.view,
    aten._unsafe_view, aten.unsqueeze, aten.squeeze, aten.expand, aten.permute, aten.transpose, aten.t, aten.flip,
    aten.select, aten.slice, aten.unbind, aten.split_with_sizes, aten.cat, aten.stack, aten.index, aten.index_put,
    aten.index_select, aten.gather, aten.clone, aten.detach, aten.alias, aten._to_copy,
}  # fmt: skip
# And these care nothing for one, whatever is done with their results.
_ABSORBING = {
    aten.sigmoid, aten.log_sigmoid_forward, aten.softplus, aten.tanh, aten.isnan, aten.isposinf, aten.ones_like,
    aten.zeros_like, aten.full_like, aten.new_ones, aten.new_zeros,
}  # fmt: skip


def as_written(recording: Recording) -> set[Slot]:
    """The tensors that must be computed as they were written."""
    found = set(recording.written)
    for call in reversed(recording.calls):
        if call.op.overloadpacket in _ABSORBING:
            continue
        results = [each for each in leaves(call.result) if isinstance(each, Slot)]
        smooth = _passes(call) and all(recording.tensors[each.number].is_floating_point() for each in results)
        if not smooth or not found.isdisjoint(results):
            found.update(each for each in leaves((call.args, call.kwargs)) if isinstance(each, Slot))
        elif call.op.overloadpacket is aten.div and isinstance(call.args[1], Slot):
            found.add(call.args[1])
    return found


def _passes(call: Call) -> bool:
    if call.op is aten.pow.Tensor_Scalar:
        return call.args[1] in (1, 2)
    return "rounding_mode" not in call.kwargs and (call.op.overloadpacket in _PASSING or "backward" in call.op.name())
