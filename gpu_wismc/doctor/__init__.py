"""A check of each back end, whose output does as a bug report."""
