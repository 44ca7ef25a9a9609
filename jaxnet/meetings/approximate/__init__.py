"""The methods that only simulate: moments, and the two kinds of ABC."""
