"""Triton kernels for NVIDIA GPUs. Only `backend.py` and `proof.py` can be imported without Triton.

A launch is one call from the CPU to the GPU.

- `learn_rows` serves a single layer where the CPU takes `rows`. One launch makes every pass.
- `settle` serves one hidden layer. One launch makes all the inference steps of a frame.
- `learn_matrix` serves the same under the built-in rules. One launch forms the update of a matrix and applies it.

A frame through a hidden layer takes nine launches, and the CPU waits for the GPU once for a call of many passes. The
rate auto and the basis of the frames each add a few waits to a pass. On several ranks, only `settle` is used, and torch
makes the updates.
"""
