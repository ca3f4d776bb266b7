"""The commands that need a plan: release, pull, remove and rename."""
