"""Formulas and data frames to arrays."""
