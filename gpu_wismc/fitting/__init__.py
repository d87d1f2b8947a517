"""Fit a model: its candidates, their scores, and the search among them."""
