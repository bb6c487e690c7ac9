"""Plans and solutions. They hold results, and never solve."""
