"""Networks that each team runs for itself, between messages to its neighbours."""
