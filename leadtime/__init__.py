"""leadtime."""
