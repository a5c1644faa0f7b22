"""The control set, its best control, and the load that it can carry."""
