"""From the model's arguments to a checked problem."""
