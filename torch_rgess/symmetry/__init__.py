"""Finite groups of exchanges and sign flips, and the one copy of a space that stands for all. Tensors only."""
