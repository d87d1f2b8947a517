"""What an ensemble returns: curves, their bands and tests, and their storage."""
