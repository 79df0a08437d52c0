"""Hydra config groups, installed as ``torch_rgess.conf``."""
