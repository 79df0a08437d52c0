"""Learning a transform from warm-up's draws."""
