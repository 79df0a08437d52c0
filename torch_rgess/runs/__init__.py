"""Observers of the driver: the run folder, TensorBoard, the progress bar and pictures."""
