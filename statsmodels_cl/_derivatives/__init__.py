"""The chain rule, and terms that are evaluated with their derivatives."""
