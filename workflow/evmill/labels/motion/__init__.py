"""Decides from optical flow and events which boxed objects move."""
