"""Weight matrices, whose form of storage is hidden from other code."""
