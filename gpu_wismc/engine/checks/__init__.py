"""Hold a back end against the CPU, bit for bit."""
