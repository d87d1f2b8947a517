"""Value at risk, barriers and drawdowns from the end of the data."""
