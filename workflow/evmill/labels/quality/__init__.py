"""Finds the samples whose pictures or labels are unsound."""
