"""Invertible maps from the coordinates y that chains move in to a target's unconstrained z. No host read."""
