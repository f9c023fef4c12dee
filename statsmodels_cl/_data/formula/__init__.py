"""Turn a formula into responses and a design, for the fitted data and for new data."""
