"""The commands. Each one parses arguments, calls the project layer and prints."""
