"""All that comes before the kept draws. ``loop.warm_up`` is the algorithm."""
