"""What individual effects need in order to allow for drift."""
