"""The emulator: a Gaussian process for simulators, with its kernels, its fit and its factor."""
