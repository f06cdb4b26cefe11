"""The kinds of outcome. Each file holds one `OutcomePart`."""
