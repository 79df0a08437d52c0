"""Warm-up chains that move by Hamiltonian Monte Carlo, for the pilot, the search and adaptation alike."""
