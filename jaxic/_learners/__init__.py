"""Cross-fitting scikit-learn estimators. Knows nothing of designs or criteria."""
