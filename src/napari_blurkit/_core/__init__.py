"""What every layer needs: errors, progress, options, provenance and types."""
