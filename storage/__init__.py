"""Tables in, cubes out."""
