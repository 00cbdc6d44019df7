"""The entry point for `panel serve meldapp/app.py`."""

from meldapp.ui.page import page

page().servable(title="meldapp")
