"""The CUDA kernels: compiling them on first use, loading them, and launching them."""
