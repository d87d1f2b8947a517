"""Forecasts of risk and their backtests. Each computes a record and owns its page."""
