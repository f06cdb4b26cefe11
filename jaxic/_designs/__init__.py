"""The designs of a study: what a table means, and the arrays that follow from it."""
