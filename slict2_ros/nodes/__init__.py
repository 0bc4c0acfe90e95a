"""The synchronizer node and the bag player. They move messages, and estimate nothing."""
