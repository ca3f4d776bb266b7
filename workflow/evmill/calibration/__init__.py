"""Methods that relate an event camera to a frame camera, in space and in time.

Without a target, the way leads from `evidence` through `targetless`, which calls `search`, `fitting` and `finishing`,
to a `verdict`. With a board it is `checkerboard`. Clocks come from `pulses`, or from the scene in `timing`.
"""
