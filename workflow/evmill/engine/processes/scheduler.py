"""Snakemake's own command, with less garbage collection."""

from evmill.tools import collect_seldom

if __name__ == "__main__":
    collect_seldom()
    from snakemake.cli import main

    main()
