"""Worked analyses. Run each with `python -m examples.NAME`."""
