"""The commands. Each one parses its arguments, calls the packages below, and prints.

A command's docstring is its help text, and `make docs` copies it into docs/commands.md. A command imports what it needs
when it runs, so that `--help` answers at once.
"""
