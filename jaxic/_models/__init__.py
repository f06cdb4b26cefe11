"""A model as users put it together, and as the criteria read it."""
