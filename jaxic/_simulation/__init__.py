"""Replications of a whole selection: simulation studies and the bootstrap."""
