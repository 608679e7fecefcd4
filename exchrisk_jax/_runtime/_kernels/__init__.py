"""Kernels: how they are compiled, kept on disk, and shared by the cases of a batch."""
