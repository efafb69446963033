"""The one place that runs a user's model: sites, shapes, simulation and log density."""
