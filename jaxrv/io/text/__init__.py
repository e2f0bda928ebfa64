"""Text as people save it: encodings, tables, numbers, dates and places."""
