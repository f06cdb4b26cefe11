"""Data, likelihoods, propensities, outcome models and the weights they imply."""
