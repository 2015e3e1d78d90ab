"""The first stage: from a path, a URL or a stream to bytes, and from those to text."""
