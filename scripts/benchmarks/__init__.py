"""Speed beside peers. Run a module from the repository's root, as in ``python -m scripts.benchmarks.peers``."""
