"""The ways in which a target's evaluation is made fast. Each stands only while it agrees with the plain reference.

A run folder stores these names.
"""

UNCHECKED = "unchecked"  # a distribution's parameters are not checked, and a bounded prior is taken at its value
FLOAT32 = "float32"
BY_COLUMN = "by_column"  # a function's batch is stored column by column
REWRITES = "rewrites"  # a recording's arithmetic is regrouped
RECORDING = "recording"
CENTRING = "centring"  # a multilevel model's effects are standardised
ENUMERATION = "enumeration"  # discrete sites are summed out by broadcasting
BATCHING = (
    "batching"  # a model runs under vmap; and for any target, a failed factorisation gives NaN and raises nothing
)
SORTED_CUBE = "sorted_cube"  # a prior transform that sorts is given sorted points. Runs of formats 1 and 2 go without

# In the order in which they are given up: the cheapest to lose first.
OF_FUNCTIONS = (BY_COLUMN, FLOAT32, REWRITES, RECORDING, BATCHING)
OF_MODELS = (UNCHECKED, FLOAT32, REWRITES, RECORDING, CENTRING, ENUMERATION, BATCHING)

Dropped = frozenset[str]


class Disproved(Exception):
    """The reference has found that this shortcut is wrong, without finding the right value."""

    def __init__(self, shortcut: str) -> None:
        self.shortcut = shortcut
