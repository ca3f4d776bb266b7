"""The papers' trackers and fusion, and what is done with finished tracks."""
