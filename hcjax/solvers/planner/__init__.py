"""`planner`: a search over every robot's route for the rest of the episode. See its page."""
