"""Tables beyond one memory or one device: streams, checkpoints and shards."""
