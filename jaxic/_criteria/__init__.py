"""The one rule that gives every criterion, in pure JAX."""
