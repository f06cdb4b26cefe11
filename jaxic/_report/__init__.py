"""Labelled tables as text, HTML and plots."""
