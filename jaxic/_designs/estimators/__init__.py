"""The kinds of estimator. Each file holds one `EstimatorPart`."""
