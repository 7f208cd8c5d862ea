"""What the cells of a column mean, whatever file they came from."""
