"""`train`: one model from many tracks."""
