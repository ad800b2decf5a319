"""One run, as a function of its config."""
