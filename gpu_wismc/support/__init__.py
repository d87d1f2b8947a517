"""Plumbing that every other package may use: checks, limits, files and compilation."""
