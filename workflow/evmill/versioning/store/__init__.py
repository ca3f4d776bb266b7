"""DVC's pointers, cache and remotes. DVC itself parses, writes, links and transfers; this package says what and when.

A pointer is a `.dvc` file in git. Each of its entries, an `Out`, names one version of a file or folder by its MD5. The
cache and the remotes store each file as an object under its MD5, and each folder as a listing of its files' MD5s.
"""
