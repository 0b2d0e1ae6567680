"""A fit in a file. The format is in docs/files.md."""
