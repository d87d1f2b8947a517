"""Test the risk forecasts on the later part of the data, beside rival models."""
