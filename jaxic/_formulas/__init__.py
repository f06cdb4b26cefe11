"""Formulas: parsing, terms, scope and matrices."""
