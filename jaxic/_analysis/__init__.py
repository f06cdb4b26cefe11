"""`fit`, `select` and the results they return."""
