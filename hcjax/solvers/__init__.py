"""Search for the best next assignment, without learning."""
