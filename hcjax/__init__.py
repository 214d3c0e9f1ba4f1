"""A batched JAX simulator and learner for altruistic robot allocation."""
