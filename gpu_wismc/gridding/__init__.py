"""From prices at any times to returns on a regular grid, within sessions."""
