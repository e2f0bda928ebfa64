"""What orbits are fitted to, as other codes and catalogues store it."""
