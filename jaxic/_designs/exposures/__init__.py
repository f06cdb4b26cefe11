"""The kinds of treatment. Each file holds one `ExposurePart`."""
