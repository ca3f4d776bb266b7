"""Shows a sequence as a video, an animation or a sheet, or in Rerun, which needs the `view` extra."""
