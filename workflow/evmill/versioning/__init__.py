"""Versions of the data: DVC through its API, the state of each raw folder, releases and migration."""
