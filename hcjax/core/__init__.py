"""The engine: pure functions over one padded instance, for any mission."""
