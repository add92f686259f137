"""Text: decoding bytes, parsing numbers, and streams of lines."""
