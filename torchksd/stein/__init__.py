"""The quadratic form Q of the Stein core: tiled, by features, across ranks. It is private."""
