"""What all kernels share: BLAS calls, vectorised loops and the check for Ctrl-C."""
