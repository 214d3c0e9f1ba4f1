"""Reads text, tables and documents as people save them, and reports every mistake at once."""
