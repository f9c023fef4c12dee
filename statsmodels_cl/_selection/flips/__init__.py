"""How each criterion judges and makes a flip, for the compiled sampler.

Each has ``value(state, term, amount)``, the criterion once `amount` is added to the
term's weight, and ``add``, which adds it to the running sums.
"""
