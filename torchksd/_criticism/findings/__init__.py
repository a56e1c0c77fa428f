"""From a check that rejects to words and pictures. None of this has a part in a p-value."""
