"""The likelihood as a JAX function, and grids of atmospheres to put in it."""
