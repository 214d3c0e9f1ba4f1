"""The proven one-step optimum.

A crew is the set of robots that one team ends up with: a column, in set partitioning.
"""
