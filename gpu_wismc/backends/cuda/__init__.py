"""The CUDA back end: CuPy RawKernels, from the sources in `kernels/`."""
