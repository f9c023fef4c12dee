"""Private: choosing terms from their scores and sensitivities alone."""
