"""What each release made public, and tests that it all still works. See README.md."""
