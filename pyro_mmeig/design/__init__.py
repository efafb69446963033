"""Tools that choose a design."""
