"""Working out from their names alone how a folder's files make stacks. `layout.py` is the way in."""
