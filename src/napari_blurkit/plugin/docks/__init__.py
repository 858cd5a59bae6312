"""The Qt side of the plugin: docks, and the parts that they share."""
