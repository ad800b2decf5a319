"""The paper's experiments. Each has `measure(settings, run)`, `plot(measured, figure)` and `claims(rows)`."""
