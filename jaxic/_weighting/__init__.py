"""The ways to weight, one a file: its models, its weight, its checks and its options."""
