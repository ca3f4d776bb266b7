"""DVC's pointers, cache and remotes. DVC itself parses, writes, links and transfers; this says what and when."""
