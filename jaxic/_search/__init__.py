"""Batches of candidates: chunks, devices and search strategies."""
