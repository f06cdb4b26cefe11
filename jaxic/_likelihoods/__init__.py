"""Families, supports, expectations and outcome models."""
