"""Anything a user can sample, as one batched log-density on unconstrained coordinates."""
