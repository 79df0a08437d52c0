"""Observers of a run: its folder, TensorBoard, the progress bar, and signals."""
