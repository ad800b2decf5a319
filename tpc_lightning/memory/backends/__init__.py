"""What carries out inference and whole passes: the reference, and faster equivalents of it."""
