"""What every capability stands on: axes, chunking, filters, noise, progress and errors."""
