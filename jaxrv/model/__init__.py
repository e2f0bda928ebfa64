"""What an exposure should look like: its instrument, template, starlight and noise."""
