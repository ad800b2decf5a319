"""The imports that a sweep's workers need, for the process that they are forked from."""

from tpc_lightning.base.imports import quick_imports

with quick_imports():
    import tpc_lightning.experiments.sweeps.worker
    import tpc_lightning.plots.lines  # noqa: F401
