"""Small tools that both the extension and the application use."""
