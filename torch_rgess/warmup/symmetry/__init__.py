"""Finding a target's symmetry, and keeping warm-up to one copy."""
