"""Hands a release to people who have neither DVC nor a checkout: `evmill publish` and `evmill get`."""
