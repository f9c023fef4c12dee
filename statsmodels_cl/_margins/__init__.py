"""The distribution of one response, a file for each."""
