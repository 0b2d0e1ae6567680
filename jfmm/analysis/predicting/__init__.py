"""From new rows to a table of estimates and intervals, on the scale that was asked for."""
