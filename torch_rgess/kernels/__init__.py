"""Markov kernels and the schedules that run them. Tensors only: no Pyro, Hydra or files."""
