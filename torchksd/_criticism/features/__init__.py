"""Shapes and places: the functions of a point that the checks and the findings share."""
