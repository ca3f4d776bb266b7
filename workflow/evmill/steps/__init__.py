"""The steps of a build. Every module here is imported, so a new step needs only its own file."""
