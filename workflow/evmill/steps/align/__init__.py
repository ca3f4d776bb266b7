"""Steps that align sensors in time and in space.

`sync` puts the frames on the event clock, `calibration` relates a rig's cameras, `clock` checks both on each sequence,
and `samples` picks the instants of the dataset. Their methods are in `evmill.calibration`.
"""
