"""The ``blurkit`` command."""
