"""Drawing plots and sheets, and writing sequences to files."""
