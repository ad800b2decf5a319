"""Triton kernels for NVIDIA GPUs. Only `backend.py` and `proof.py` can be imported without Triton."""
