"""Results as tables, JSON, figures and one HTML page."""
