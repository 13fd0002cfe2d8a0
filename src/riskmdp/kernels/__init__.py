"""Compiled loops: arrays in, arrays out.

Numba checks its cache against the file of the function that was called, and not against the files of
the functions that it calls. After editing a shared kernel, delete ``kernels/__pycache__``.
"""
