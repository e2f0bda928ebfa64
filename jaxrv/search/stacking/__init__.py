"""Many exposures on one sky grid: their layers, the significance of their sum, and its peaks."""
