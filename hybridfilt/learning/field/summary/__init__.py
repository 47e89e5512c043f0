"""A fitted field as a map, as sentences and as tables."""
