"""Reading and writing text, tables, arrays and versioned files. Knows nothing of links."""
