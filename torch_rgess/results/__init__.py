"""What a run returns, and the views of it."""
