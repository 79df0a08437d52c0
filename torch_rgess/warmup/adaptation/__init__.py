"""Fitting the mixture and tuning the move: one loop, whose rounds draw in one of three ways."""
