"""The sampler behind ``fit_orbit``."""
