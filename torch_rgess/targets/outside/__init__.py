"""Calling a function outside torch: here or in other processes, and with its failures kept to their points."""
