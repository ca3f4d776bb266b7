"""Runs the command line, for `python -m evmill`."""

from evmill.cli.main import main

main()
