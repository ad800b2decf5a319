"""Sweeps in W&B's file format, run locally through Optuna or by W&B's agents."""
