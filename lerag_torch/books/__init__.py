"""Files that hold many images. Each kind lists its pages, and writes a copy with new ones."""
