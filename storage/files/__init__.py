"""Data files as people save them. ``readers`` picks the module for a file's format."""
