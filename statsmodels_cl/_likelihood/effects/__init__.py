"""The likelihood of a model whose formula has random effects."""
