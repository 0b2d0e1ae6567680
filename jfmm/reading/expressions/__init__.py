"""A factor's value in a table: run as Python if the caller wrote it, and else interpreted."""
