"""Studies of a model or of a fit: sensitivity, power, viability, demography, and what a fit answers."""
