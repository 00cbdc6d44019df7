"""The page: one `State`, and a view for the sidebar and for each tab."""
