"""Binaries that make the tables and figures in the docs."""
