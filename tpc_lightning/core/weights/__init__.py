"""Weight matrices, which keep the way they are stored to themselves."""
