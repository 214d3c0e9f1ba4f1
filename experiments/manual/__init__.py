"""The parts of the manual that are made from the results and the docstrings."""
