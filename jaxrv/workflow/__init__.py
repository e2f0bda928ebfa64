"""Files in, files out: a plan becomes jobs, a driver runs those that are not stored, and a report follows."""
