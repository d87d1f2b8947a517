"""A book of positions: its own returns, and the share of each holding in its risk."""
