"""Any input, as a `Sample`: tables, loaders, and the name and kind of each column."""
