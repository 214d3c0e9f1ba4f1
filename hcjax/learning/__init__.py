"""Datasets, networks, training and metrics."""
