"""A program while it is a graph."""

from dataclasses import dataclass, field

from torch import Tensor, fx

from .values import Value


@dataclass
class Draft:
    graph: fx.Graph = field(default_factory=fx.Graph)
    inputs: list[fx.Node] = field(default_factory=list)  # the number of rows, and then the function's own
    constants: dict[fx.Node, Tensor] = field(default_factory=dict)
    values: dict[fx.Node, Value] = field(default_factory=dict)  # of each tensor that something takes
    pure: set[fx.Node] = field(default_factory=set)  # one result, and no part in any change in place
    in_place: list[fx.Node] = field(default_factory=list)  # those with such a part, which must keep their order
    effects: set[fx.Node] = field(default_factory=set)  # they run whether or not anything uses them
    as_written: set[fx.Node] = field(default_factory=set)  # to be rounded as they were written

    def constant(self, tensor: Tensor) -> fx.Node:
        node = self.graph.placeholder(f"c{len(self.constants)}")
        self.constants[node] = tensor
        return node

    def prune(self) -> None:
        kept = {*self.inputs, *self.effects}
        for node in reversed(self.graph.nodes):
            if node.op != "output" and not node.users and node not in kept:
                self.graph.erase_node(node)
