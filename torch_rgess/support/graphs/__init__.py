"""Replaying a function's launches as one CUDA graph, which is what makes many small operations fast on a GPU."""
