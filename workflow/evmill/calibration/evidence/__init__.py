"""Gathers what both cameras saw change, on which every method without a target rests."""
