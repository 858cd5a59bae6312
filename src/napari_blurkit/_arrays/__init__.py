"""What users pass in and get back: axes, dtypes, calibration, regions and tables."""
