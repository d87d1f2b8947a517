"""Statistics: each is a function of one observed series, and a reduction of simulated tiles."""
