"""Finding a sheet of tissue in a z-stack, and projecting a slab around it."""
