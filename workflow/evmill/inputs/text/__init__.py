"""Text as people and their tools write it: tables, times, units and YAML."""
