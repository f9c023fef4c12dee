"""The terms for rows of one response: which rows are paired, and their classes."""
