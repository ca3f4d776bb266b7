"""Lets a person correct labels: on the review page in a browser, or by export to a labelling tool and import.

The model's boxes are those that the build made or imported. A correction says what a person decided about one frame,
in the raw pixels of one camera, which is called its view. A build puts the corrections in the place of the model's.
"""
