"""Text as people and their tools write it: tables, times and units."""
