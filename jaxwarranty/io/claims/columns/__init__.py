"""What a table's columns mean, whatever its layout."""
