"""What is refused and what is warned of. `table.py` says which check applies to which design."""
