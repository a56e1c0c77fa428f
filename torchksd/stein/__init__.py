"""The quadratic form Q of the Stein core: tiled, by features, across ranks. All of it is private."""
