"""The line that the car follows, its place on that line, and the way past obstacles."""
