"""What jaxrv writes, and reads back (docs/file-formats.md)."""
