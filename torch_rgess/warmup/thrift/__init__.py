"""Warm-up for a target whose evaluations are the only cost. docs/simulators.md has the outline."""
