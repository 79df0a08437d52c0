"""How often a default run is right, and whether its verdict says so, on generated targets with known answers."""
