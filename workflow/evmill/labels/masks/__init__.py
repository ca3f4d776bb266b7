"""An outline for each box: from a network in some frames, and carried along the track between them."""
