"""Errors, statuses and option checks that every layer shares. Imports no JAX."""
