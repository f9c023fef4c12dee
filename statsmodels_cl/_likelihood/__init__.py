"""What evaluates and sums the terms of any family."""
