"""The size of a misfit: the largest gap between the data's share of a region and the model's."""
