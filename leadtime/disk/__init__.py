"""Reading text and writing files safely. It knows nothing of inventory."""
