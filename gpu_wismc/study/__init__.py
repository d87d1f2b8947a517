"""The paper's study of one instrument, and the comparison of several. Each computes a record and owns its page."""
