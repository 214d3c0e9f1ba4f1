"""The policies' names. Free of JAX, so that help can list them."""

SEARCHES = ("stay", "greedy", "lookahead", "exact")
SHIPPED = ("gnn-paper",)
NAMES = SEARCHES + SHIPPED

BEST_FOR_ONE_STEP = "greedy"
BEST_FOR_AN_EPISODE = "lookahead"
