"""One reader an instrument. Each has ``recognises(header)`` and ``read(hdus, options, name)``."""
