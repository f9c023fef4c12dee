"""Private: the machinery that evaluates and sums the terms of any family."""
