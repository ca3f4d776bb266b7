"""Writers of the dataset in other tools' layouts."""
