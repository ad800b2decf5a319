"""Sequential memory with temporal predictive coding."""
