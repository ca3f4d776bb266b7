"""The default labeller. It has the whole recording, so it uses the future as well as the past."""
