"""The components and pieces of markup that the tabs and the sidebar are built from."""
