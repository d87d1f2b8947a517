"""The WISMC model: return states, index, kernel, and their estimation. Knows nothing of back ends."""
