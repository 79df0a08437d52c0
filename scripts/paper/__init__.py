"""The paper's experiments. From the repository's root: ``python -m scripts.paper``."""
