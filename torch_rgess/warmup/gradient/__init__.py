"""Warm-up by gradients: a small party of chains finds where the mass is, and tunes the gradient move there."""
