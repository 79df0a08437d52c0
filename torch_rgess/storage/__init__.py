"""The run folder's format: every name that is written to disk is spelled out in this package."""
