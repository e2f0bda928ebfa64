"""From a prepared exposure to its evidence, its candidates and their RVs."""
