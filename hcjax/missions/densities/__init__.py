"""Reads where the work lies in a region, for fire and for coverage."""
