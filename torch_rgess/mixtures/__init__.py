"""The pseudo-prior and the ways to fit it. Tensors only: no Pyro, Hydra or files."""
