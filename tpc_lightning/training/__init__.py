"""The Lightning parts: the module, its metrics and the strategy."""
