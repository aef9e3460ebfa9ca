"""Make a car file from a drive."""
