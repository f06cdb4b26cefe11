"""The outcome regressions and the learners of the doubly robust estimators."""
