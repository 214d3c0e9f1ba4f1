"""Policies by name, and the files that hold trained ones."""
