"""What the draws say about themselves, and the verdict."""
