"""A proof as plain text files, which one short script checks in exact arithmetic. README.md has the format."""
