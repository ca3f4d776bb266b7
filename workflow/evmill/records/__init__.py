"""The project's versions in DVC's formats: pointers in git, and bytes in the cache and on the remotes."""
