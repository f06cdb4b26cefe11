"""Formulas and data frames to arrays, and arrays back to labelled tables."""
