"""Solutions, and their one-screen text. They hold results, and never solve."""
