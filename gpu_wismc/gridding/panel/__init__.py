"""The returns of several instruments on one grid, for a portfolio or a joint model."""
