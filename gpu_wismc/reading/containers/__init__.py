"""From bytes and objects to tables."""
