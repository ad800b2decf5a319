"""The mathematics: memories, and stepping them through time to learn and to recall."""
