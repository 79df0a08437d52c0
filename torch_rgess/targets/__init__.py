"""The one batched density, its bounds, and functions and black boxes as sources of it."""
