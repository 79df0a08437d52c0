"""Looking for modes."""
