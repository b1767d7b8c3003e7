"""Matrix kernels, and running a function of one drop over cores and devices."""
