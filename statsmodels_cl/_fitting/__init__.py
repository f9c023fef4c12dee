"""From a problem to the record of its fit."""
