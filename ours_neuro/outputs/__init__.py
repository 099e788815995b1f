"""What an analysis found, and the files that hold it."""
