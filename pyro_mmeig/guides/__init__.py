"""The fitted mixture as Pyro guides."""
