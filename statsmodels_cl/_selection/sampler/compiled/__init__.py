"""The compiled Gibbs sampler. All modules but `states` load numba.

Each criterion has a module with ``value(state, term, amount)``, the criterion once
`amount` is added to the term's weight, and ``add``, which updates the running sums.
"""
