"""Kernels for a limit on the number of terms."""
