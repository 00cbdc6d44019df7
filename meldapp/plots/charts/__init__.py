"""Charts on axes, for Bokeh and Matplotlib alike."""
