"""Releases as git holds them: their tags and manifests, the changes between two, and verifying one."""
