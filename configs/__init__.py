"""Shipped configs: a file a run, with those of the paper and of sweeps below."""
