"""Estimating equations, solved and differentiated. Knows nothing of causal inference."""
