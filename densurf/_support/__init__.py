"""Small things that every layer needs: errors, arguments, memory, plugins, storage, display and streams."""
