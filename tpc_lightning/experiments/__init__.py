"""Many runs at a time: sweeps, the paper's experiments and comparisons."""
