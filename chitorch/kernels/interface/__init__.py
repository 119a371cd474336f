"""The arguments that kernels take, and the protocols that a backend implements."""
