"""Private: the plugin in a training process."""
