"""The search for modes: local optimisation from many kinds of start, tempering, and the missing mass."""
