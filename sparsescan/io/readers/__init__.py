"""One reader a format. Each has `contents(path, resources)`, which reads no more than headers."""
