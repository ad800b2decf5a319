"""The CPU backend: whole passes, compiled by Numba. Importing this package does not import Numba."""
