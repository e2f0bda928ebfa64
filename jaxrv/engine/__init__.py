"""The pure, fixed-shape program from an exposure to its maps and peaks. docs/architecture.md is its guide."""
