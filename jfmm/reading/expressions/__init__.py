"""The value of one factor in a table: as Python if the caller wrote it, and interpreted if a file did."""
