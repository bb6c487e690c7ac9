"""Reads any table as people save it: separators, workbooks, numbers and dates. It knows nothing of inventory."""
