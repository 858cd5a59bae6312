"""Finding and undoing the motion between two views of one scene."""
