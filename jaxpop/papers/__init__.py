"""The published numbers of the four papers, and their reproduction."""
