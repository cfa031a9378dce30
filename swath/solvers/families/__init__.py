"""Data models: the distribution of a datum given the field."""
