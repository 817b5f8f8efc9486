"""What tells a person that something is wrong."""
