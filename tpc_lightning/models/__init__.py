"""The memories that come with the package."""
