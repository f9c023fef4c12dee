"""The criteria: estimates of the target's variance under any composition."""
